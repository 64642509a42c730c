"""Copy a softgauge state folder to a tar archive and back. It needs only the standard library.

    python backup.py save STATE_FOLDER > ARCHIVE       the service may be running
    python backup.py restore STATE_FOLDER < ARCHIVE    the service must be stopped

Run it as the service's user. The archive holds the token and private keys.
"""

import gzip
import os
import shutil
import sqlite3
import sys
import tarfile
import time
import zlib
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

# The history first: as after a crash, it then holds nothing newer than the checkpoints.
DATABASES = ("history.db", "state.db")
CREDENTIALS = ("token", "opcua/server.der", "opcua/server.key")
CONTENTS = DATABASES + CREDENTIALS


class RefusalError(Exception):
    pass


def save(folder: Path) -> None:
    if not (folder / "state.db").is_file():
        raise RefusalError(f"{folder} is not a state folder: it has no state.db")
    if sys.stdout.isatty():
        raise RefusalError("send the archive to a file: save STATE_FOLDER > ARCHIVE")
    databases = [folder / name for name in DATABASES if (folder / name).exists()]
    needed = sum(file.stat().st_size for each in databases for file in folder.glob(f"{each.name}*"))
    if shutil.disk_usage(folder).free < 1.1 * needed:
        raise RefusalError(f"{folder} needs {1.1 * needed / 1e6:.0f} MB free for a copy of its databases")
    # In the folder itself, because a container's /tmp is small.
    with TemporaryDirectory(prefix="backup-", dir=folder) as scratch:
        copies = [_snapshot(each, Path(scratch, each.name)) for each in databases]
        with (
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=sys.stdout.buffer) as stream,
            tarfile.open(fileobj=stream, mode="w|", dereference=True) as archive,
        ):
            for copy in copies:
                archive.add(copy, copy.name)
            for name in CREDENTIALS:
                if (folder / name).exists():
                    archive.add(folder / name, name)
    sys.stdout.buffer.flush()


def restore(folder: Path) -> None:
    if sys.stdin.isatty():
        raise RefusalError("give the archive as input: restore STATE_FOLDER < ARCHIVE")
    folder.mkdir(mode=0o750, parents=True, exist_ok=True)
    with closing(_lock(folder)), TemporaryDirectory(prefix="backup-", dir=folder) as scratch:
        _unpack(Path(scratch))
        # A write-ahead log that stayed behind would be applied to the restored database.
        tops = {Path(name).parts[0] for name in CONTENTS}
        if replaced := [file for top in tops for file in folder.glob(f"{top}*")]:
            kept = Path(mkdtemp(prefix=time.strftime("replaced-%Y%m%d-"), dir=folder))
            for file in replaced:
                file.rename(kept / file.name)
            print(f"what was there is kept in {kept}", file=sys.stderr)
        for file in list(Path(scratch).iterdir()):
            file.rename(folder / file.name)
    os.sync()


def _snapshot(database: Path, copy: Path) -> Path:
    """One consistent view, with what is still in the write-ahead log. The writer does not wait for it."""
    try:
        with closing(sqlite3.connect(database)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
            verdict = target.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.Error as error:
        verdict = str(error)
    if verdict != "ok":
        raise RefusalError(f"cannot copy {database}: {verdict}")
    return copy


def _lock(folder: Path) -> sqlite3.Connection:
    """The lock that the service holds while it runs."""
    lock = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)
    try:
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        busy = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
        raise RefusalError(f"cannot lock {folder}: {'stop the service first' if busy else error}") from None
    return lock


def _unpack(scratch: Path) -> None:
    try:
        with gzip.open(sys.stdin.buffer) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                if member.name not in CONTENTS or not member.isfile():
                    raise tarfile.TarError(f"it holds {member.name!r}")
                (scratch / member.name).parent.mkdir(exist_ok=True)
                with (scratch / member.name).open("wb") as file:
                    shutil.copyfileobj(archive.extractfile(member), file)
            stream.read()  # the checksum is at the very end
        if not (scratch / "state.db").exists():
            raise tarfile.TarError("it has no state.db")
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise RefusalError(f"this is not a whole backup ({error}); nothing was changed") from None


def main() -> None:
    action = {"save": save, "restore": restore}.get(sys.argv[1]) if len(sys.argv) == 3 else None
    if not action:
        print(__doc__, file=sys.stderr)
        sys.exit(2)
    folder = Path(sys.argv[2])
    os.umask(0o077)
    try:
        if folder.exists() and os.geteuid() == 0 != folder.stat().st_uid:
            raise RefusalError(f"run this as the owner of {folder}: the service cannot use root's files")
        action(folder)
    except (RefusalError, OSError, sqlite3.Error) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
