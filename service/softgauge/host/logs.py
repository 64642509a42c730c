"""The log: one line for each record, written by a thread of its own so that a blocked pipe stops nothing."""

import json
import logging
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from softgauge.host.timestamps import timestamp
from softgauge_estimators.settings import Settings

_MOST_WAITING_LINES = 10_000
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_OURS = ("softgauge", "softgauge_drivers")


class LogSettings(Settings):
    """The `[log]` table."""

    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class LineFormatter(logging.Formatter):
    def __init__(self, *, as_json: bool, for_journal: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage().strip()
        time = timestamp(record.created)
        level = record.levelname.lower()
        if record.exc_info and record.exc_info[1]:
            message += f": {self.formatException(record.exc_info)}"
        priority = f"<{_PRIORITIES.get(record.levelno, 3)}>" if self._for_journal else ""
        if self._as_json:
            about = {key: getattr(record, key) for key in ("sensor", "event") if hasattr(record, key)}
            return priority + json.dumps({"time": time, "level": level, "message": message, **about})
        # Text from users and devices can neither start a line nor steer a terminal.
        line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in message)
        return priority + line if priority else f"{time[:23]}Z {level:<7} {line}"


class _Queueing(logging.Handler):
    """Hands lines to the writing thread, and drops them if it is stuck."""

    def __init__(self, lines: queue.Queue[str | None]) -> None:
        super().__init__()
        self._lines = lines

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(self.format(record))


@contextmanager
def logging_to(settings: LogSettings, write: Callable[[str], None] | None = None) -> Iterator[None]:
    """By default to standard error. Libraries are heard only when something is badly wrong."""
    lines: queue.Queue[str | None] = queue.Queue(_MOST_WAITING_LINES)

    def drain() -> None:
        for line in iter(lines.get, None):
            with suppress(Exception):  # a line that cannot be written must not end the thread
                (write or _to_stderr)(line)

    handler = _Queueing(lines)
    thread = threading.Thread(target=drain, name="log", daemon=True)
    handler.setFormatter(LineFormatter(as_json=settings.format == "json", for_journal=_is_journal()))
    handler.addFilter(_is_wanted)
    for name in _OURS:
        logging.getLogger(name).setLevel(settings.level.upper())
    logging.root.addHandler(handler)
    thread.start()
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
        for name in _OURS:
            logging.getLogger(name).setLevel(logging.NOTSET)
        with suppress(queue.Full):
            lines.put_nowait(None)
        thread.join(2)


def _is_wanted(record: logging.LogRecord) -> bool:
    package = record.name.partition(".")[0]
    # pymodbus calls a dropped connection an error and dumps its frames. The source says it in one line.
    return package in _OURS or (record.levelno >= logging.ERROR and package != "pymodbus")


def _to_stderr(line: str) -> None:
    # Not through sys.stderr: a thread that is stuck inside its lock would keep the process from ending.
    os.write(2, f"{line}\n".encode(sys.stderr.encoding or "utf-8", "backslashreplace"))


def _is_journal() -> bool:
    with suppress(OSError):
        stream = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False
