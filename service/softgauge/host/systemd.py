"""Readiness and the watchdog, as sd_notify(3) describes them. Without systemd this does nothing."""

import os
import socket
from contextlib import suppress


def notify(message: str) -> None:
    if (address := os.environ.get("NOTIFY_SOCKET", "")).startswith(("/", "@")):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_timeout() -> float | None:
    """Seconds of silence after which systemd restarts this process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    owner = os.environ.get("WATCHDOG_PID")
    if microseconds.isdecimal() and int(microseconds) and owner in (None, str(os.getpid())):
        return int(microseconds) / 1e6
    return None
