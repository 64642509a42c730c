"""Writing an output file whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from softgauge_estimators.errors import InputError, OperationError

_NEVER_WRITTEN = {".xlsx", ".xlsm", ".xls", ".ods", ".gz", ".zip", ".parquet"}


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot or must not be written. Call it before long work."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.resolve().parent.is_dir() and not path.exists():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"cannot write {path}: it is the input {source}; choose another name")
    if path.suffix.lower() in _NEVER_WRITTEN:
        raise InputError(
            f"cannot write {path}: softgauge makes no {path.suffix} files; tables are plain .csv"
        )


@contextmanager
def whole_file(path: Path, inputs: Iterable[Path] = ()) -> Iterator[BinaryIO]:
    """A stream whose content replaces `path` only if the block ends without an error."""
    check_output(path, inputs)
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        try:
            stream = draft.open("xb")
        except OSError as error:
            raise OperationError(f"cannot write {path}: {error.strerror}") from None
        with stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes, inputs: Iterable[Path] = ()) -> None:
    with whole_file(path, inputs) as stream:
        stream.write(content.encode(errors="replace") if isinstance(content, str) else content)
