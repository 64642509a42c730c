"""Listening sockets, bound before a server starts so that a port in use gets a plain message."""

import os
import socket
from typing import Any

from softgauge.opcua_server.settings import split_address
from softgauge_estimators.errors import OperationError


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
