"""Addresses, and sockets that are bound before a server starts so that a port in use gets a plain message."""

import os
import socket
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from softgauge_estimators.errors import InputError, OperationError


def split_address(text: str, usual_port: int = 4840) -> tuple[str, int]:
    """HOST:PORT, with an IPv6 host in brackets."""
    try:
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.port is not None and parts.netloc == text and "@" not in text:
            parts.hostname.encode("idna")  # refuses what cannot be a host name
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(f"must be HOST:PORT, such as 127.0.0.1:{usual_port} or [::1]:{usual_port}")


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def bind(address: str, what: str) -> socket.socket:
    try:
        where: Any
        family, *_, where = socket.getaddrinfo(*split_address(address), type=socket.SOCK_STREAM)[0]
        if address.startswith("localhost:"):  # may resolve to ::1 first, where few clients look
            family, where = socket.AF_INET, ("127.0.0.1", where[1])
        listener = socket.create_server(where, family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OperationError(f"the {what} cannot listen on {address}: {cause}") from None
    # Connections inherit this. asyncio would set it only on sockets that were made with their protocol named.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
