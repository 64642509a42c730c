"""SQLite files that have a version, and that are put aside, never deleted, when they are damaged."""

import logging
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import ClassVar

from softgauge_estimators.errors import OperationError

log = logging.getLogger(__name__)

_APPLICATION_ID = 0x53474147


class DamageError(sqlite3.DatabaseError):
    """Damage that SQLite raises no error for: a failed check, or a database that softgauge did not write."""


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, DamageError) or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def lock_folder(folder: Path) -> sqlite3.Connection:
    """Claim a state folder until the result is closed or the process ends, however it ends."""
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
    except OSError as error:
        raise OperationError(f"cannot make the state folder {folder}: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise OperationError(f"cannot write to the state folder {folder}")
    lock = None
    try:
        lock = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if lock:
            lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise OperationError(
                f"the state folder {folder} is in use by another softgauge: stop it, or give --state-dir"
            ) from None
        raise OperationError(f"cannot lock {folder / 'lock'}: {error}") from None
    return lock


class Database:
    """One thread writes, through `writing`. Any other reads, through `reading`."""

    version: ClassVar[int]
    schema: ClassVar[str]
    synchronous: ClassVar[str]

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: sqlite3.Connection | None = None

    @property
    def is_open(self) -> bool:
        """On a disk that was full at the start, it is not."""
        return self._connection is not None

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction. After damage the next one starts a new file."""
        try:
            self._connection = self._connection or self._open()
            with self._connection as connection:
                yield connection
        except sqlite3.Error as error:
            if is_damage(error):
                self.put_aside(str(error))
            raise

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One consistent view."""
        with closing(sqlite3.connect(f"{self.path.absolute().as_uri()}?mode=ro", uri=True)) as connection:
            connection.execute("BEGIN")
            yield connection

    def put_aside(self, cause: str) -> None:
        kept = self.path.with_name(f"{self.path.stem}.damaged-{time.time_ns() // 1_000_000}.db")
        log_file = Path(f"{self.path}-wal")
        if log_file.exists():  # first, since closing would write it into the damaged file
            log_file.rename(f"{kept}-wal")
        self.path.rename(kept)
        self.close()
        Path(f"{self.path}-shm").unlink(missing_ok=True)
        log.error(
            "%s is damaged (%s); it is kept as %s, and a new one is started", self.path, cause, kept.name
        )

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _open(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path)
        try:
            (owner,), (version,), (tables,) = (
                connection.execute(query).fetchone()
                for query in (
                    "PRAGMA application_id",
                    "PRAGMA user_version",
                    "SELECT count(*) FROM sqlite_master",
                )
            )
            if version > self.version:
                raise OperationError(
                    f"{self.path} has format {version}, newer than this release's {self.version}; it is left "
                    "as it is: upgrade softgauge, or give another --state-dir"
                )
            if tables and owner != _APPLICATION_ID:
                raise DamageError("softgauge did not write it")
            connection.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = {self.synchronous};"
                "PRAGMA journal_size_limit = 8000000;"
            )
            if not tables:
                connection.executescript(
                    f"BEGIN; {self.schema} PRAGMA application_id = {_APPLICATION_ID};"
                    f"PRAGMA user_version = {self.version}; COMMIT;"
                )
        except BaseException:
            connection.close()
            raise
        return connection
