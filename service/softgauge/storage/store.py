"""The state folder. Its files are touched only by two threads, so the loop never waits for a disk."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from softgauge.config.storage import StorageSettings
from softgauge.host.worker import Worker
from softgauge.storage.database import Database, is_damage, lock_folder
from softgauge.storage.history import HistoryFile
from softgauge.storage.state import StateFile
from softgauge_estimators.errors import OperationError

log = logging.getLogger(__name__)

T = TypeVar("T")
PATIENCE = 10.0
_MOST_WAITING_READS = 32


class StorageError(OperationError):
    """A file could not be written or read. Estimation goes on."""


class BusyError(OperationError):
    """Too much is being asked at once."""


class Storage:
    """The state folder, with its two databases and the threads that use them."""

    def __init__(self, folder: Path, settings: StorageSettings) -> None:
        """Claims the folder. Raises `OperationError` if another process has it."""
        self.folder, self.settings = folder, settings
        self._lock = lock_folder(folder)
        self.state, self.history = StateFile(folder / "state.db"), HistoryFile(folder / "history.db")
        self._writer, self._reader = Worker("storage writer"), Worker("storage reader")
        self._problems: dict[tuple[Database, str], str] = {}
        self.errors = 0
        self.dropped_steps = 0

    @property
    def problem(self) -> str | None:
        if self._writer.busy_for > PATIENCE:
            return "the disk does not answer"
        return next(iter(self._problems.copy().values()), None)

    async def open(self) -> None:
        """A newer format stops the start. Any other trouble leaves the service to run without the file."""
        for file, check in ((self.state, self.state.verify), (self.history, self._touch_history)):
            with suppress(StorageError):
                await self.write(file, "", check)
        self._problems.clear()  # from here on each sensor's own writes tell

    async def write(self, file: Database, sensor: str, job: Callable[[], T]) -> T:
        """A file counts as well again once each sensor that failed has been written: small writes may fit."""

        def attempt() -> T:
            try:
                return job()
            except sqlite3.Error as error:
                if not is_damage(error):
                    raise
            return job()  # in the new file

        try:
            result = await self._writer.do(attempt)
        except (sqlite3.Error, OSError) as error:
            self.errors += 1
            if not self._is_ailing(file):
                log.error("cannot write %s: %s; estimation goes on", file.path, error)
            problem = self._problems[file, sensor] = f"cannot write {file.path.name}: {error}"
            raise StorageError(problem) from None
        if self._problems.pop((file, sensor), None) and not self._is_ailing(file):
            log.info("%s is being written again", file.path)
        return result

    async def read(self, job: Callable[[], T], *, begun: bool = False) -> T:
        """May be awaited on any thread's event loop. A reply that has `begun` is not turned away."""
        if not begun and self._reader.waiting >= _MOST_WAITING_READS:
            raise BusyError("too many history requests are waiting; try again shortly")
        try:
            return await self._reader.do(job)
        except (sqlite3.Error, OSError) as error:
            raise StorageError(f"cannot read the state folder: {error}") from None

    async def prune(self, now: Mapping[str, float]) -> None:
        """`now` is each sensor's own time, which a wrong system clock does not move."""
        oldest = {sensor: stamp - self.settings.retention for sensor, stamp in now.items()}
        most = self.settings.max_megabytes * 1e6
        with suppress(StorageError):
            while await self.write(self.history, "", lambda: self.history.prune(oldest, most)):
                pass

    def size(self) -> int:
        total = 0
        for file in (self.state, self.history):
            for suffix in ("", "-wal"):
                with suppress(OSError):
                    total += Path(f"{file.path}{suffix}").stat().st_size
        return total

    async def close(self) -> None:
        with suppress(TimeoutError, sqlite3.Error):
            async with asyncio.timeout(PATIENCE):
                await self._writer.do(self.state.close)
                await self._writer.do(self.history.close)
        self._writer.close()
        self._reader.close()
        self._lock.close()

    def _is_ailing(self, file: Database) -> bool:
        return any(ailing is file for ailing, _ in self._problems)

    def _touch_history(self) -> None:
        with self.history.writing():
            pass
