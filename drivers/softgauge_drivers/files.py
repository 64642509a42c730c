"""Writing an output file whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from softgauge_estimators.errors import InputError, OperationError

_NEVER_WRITTEN = {".xlsx", ".xlsm", ".xls", ".ods", ".gz", ".zip"}


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def check_output(path: Path, inputs: Iterable[Path] = (), *, table: bool = False) -> None:
    """Refuse a path that cannot or must not be written, before long work. A `table` may be Parquet."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.resolve().parent.is_dir() and not path.exists():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"cannot write {path}: it is the input {source}; choose another name")
    if path.suffix.lower() in _NEVER_WRITTEN:
        raise InputError(
            f"cannot write {path}: softgauge makes no {path.suffix} files; tables are plain .csv or .parquet"
        )
    if is_parquet(path) and not table:
        raise InputError(f"cannot write {path}: this output is not available as Parquet")


@contextmanager
def whole_file(path: Path, inputs: Iterable[Path] = (), *, table: bool = False) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` only if the block ends without an error."""
    check_output(path, inputs, table=table)
    target = path.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            with path.open("wb") as stream:
                yield stream
            return
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        if isinstance(error, BrokenPipeError) or error.filename not in (None, str(draft), str(path)):
            raise
        raise OperationError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_whole(path: Path, content: str | bytes, inputs: Iterable[Path] = ()) -> None:
    with whole_file(path, inputs) as stream:
        stream.write(content.encode(errors="replace") if isinstance(content, str) else content)
