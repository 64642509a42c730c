"""Addresses, and sockets that are bound before a server starts so that a port in use gets a plain message."""

import socket
from ipaddress import ip_address
from urllib.parse import urlsplit

from softgauge_drivers.ports import listen_on
from softgauge_estimators.errors import InputError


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


def collide(first: str, second: str) -> bool:
    """Whether two addresses surely cannot both be bound. No name is looked up."""
    (one, port), (other, other_port) = split_address(first), split_address(second)
    one, other = ("127.0.0.1" if host == "localhost" else host for host in (one, other))
    covered = (":" in one) == (":" in other) and bool({one, other} & {"0.0.0.0", "::"})
    return port == other_port != 0 and (one == other or covered)


def bind(address: str, what: str) -> socket.socket:
    return listen_on(*split_address(address), what)
