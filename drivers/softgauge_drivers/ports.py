"""Binding a port before its server starts: the servers' libraries would not say what is wrong."""

import os
import socket
from typing import Any

from softgauge_estimators.errors import OperationError


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listen_on(host: str, port: int, what: str) -> socket.socket:
    try:
        where: Any
        if host in ("", "localhost"):  # the name may resolve to ::1 first, where few clients look
            family = socket.AF_INET
            where = (host and "127.0.0.1", port)
        else:
            family, *_, where = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(where, family=family)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such host"
        raise OperationError(f"the {what} cannot listen on {join_address(host, port)}: {cause}") from None
    # Connections inherit this. asyncio would set it only on sockets that were made with their protocol named.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
