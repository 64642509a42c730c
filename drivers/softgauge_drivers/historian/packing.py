"""The bytes of a data file, unpacked if it is compressed, within limits on the unpacked size."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, cast

from softgauge_drivers.historian.wording import listed
from softgauge_estimators.errors import InputError

ALWAYS_UNPACKED_BYTES = 100_000_000
MOST_PACKING_RATIO = 200
MOST_BYTES_IN_MEMORY = 1_000_000_000
NOT_DATA = (".", "~$", "readme", "license", "licence")
"""How the names of files begin that lie beside data in a folder or an archive."""
_PROBE_BYTES = 2_000_000
_READ_AHEAD_BYTES = 140_000
ZIP_START = b"PK\x03\x04"
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


class Content:
    """An open file's unpacked bytes."""

    def __init__(self, path: Path, raw: IO[bytes], unpacked: IO[bytes]) -> None:
        self._path = path
        self._raw = raw
        self._unpacked = unpacked
        self._count = 0
        self.is_packed = raw is not unpacked

    @property
    def share_read(self) -> float:
        return self._raw.tell() / max(self._path.stat().st_size, 1)

    def read(self, size: int) -> bytes:
        try:
            piece = self._unpacked.read(size)
        except _DAMAGE as error:
            raise InputError(f"{self._path} is damaged: {error}") from None
        self._count += len(piece)
        check_unpacked_size(self._path, self._count, self._raw.tell())
        return piece

    def check_packing(self) -> None:
        """Unpack for as long as the ratio is beyond the limit: that is far quicker than reading the rows."""
        while self.is_packed and self.read(_PROBE_BYTES):
            if self._count < MOST_PACKING_RATIO * (self._raw.tell() - _READ_AHEAD_BYTES):
                return

    def read_all(self) -> bytes:
        pieces = []
        while piece := self.read(_PROBE_BYTES):
            check_fits_in_memory(self._path, self._count)
            pieces.append(piece)
        return b"".join(pieces)


@contextmanager
def open_content(path: Path) -> Iterator[Content]:
    start = first_bytes(path, 10)
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        unpacked: object = raw
        if start.startswith(b"\x1f\x8b"):
            unpacked = stack.enter_context(gzip.GzipFile(fileobj=raw))
        elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
            unpacked = stack.enter_context(bz2.BZ2File(raw))
        elif start.startswith(b"\xfd7zXZ"):
            unpacked = stack.enter_context(lzma.LZMAFile(raw))
        elif start.startswith(ZIP_START):
            unpacked = _only_member(path, raw, stack) or raw
            if unpacked is raw:
                raw.seek(0)
        yield Content(path, raw, cast(IO[bytes], unpacked))


def first_bytes(path: Path, count: int) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file")
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def check_unpacked_size(path: Path, unpacked: int, packed: int) -> None:
    if unpacked > max(ALWAYS_UNPACKED_BYTES, MOST_PACKING_RATIO * packed):
        raise InputError(
            f"{path} unpacks to more than {ALWAYS_UNPACKED_BYTES / 1e6:g} MB and more than "
            f"{MOST_PACKING_RATIO} times its size, which is the limit. If it is sound, give it as a "
            "plain CSV file"
        )


def check_fits_in_memory(path: Path, size: int) -> None:
    if size > MOST_BYTES_IN_MEMORY:
        raise InputError(
            f"{path} holds more than {MOST_BYTES_IN_MEMORY / 1e6:,.0f} MB, the limit for a file that is read "
            "into memory whole. Save it as CSV"
        )


def _only_member(path: Path, raw: IO[bytes], stack: ExitStack) -> IO[bytes] | None:
    """The one data file in a zip archive, or None if the archive is a workbook."""
    try:
        archive = stack.enter_context(zipfile.ZipFile(raw))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return None
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not PurePosixPath(member.filename).name.lower().startswith(NOT_DATA)
        ]
        if not members:
            raise InputError(f"{path} is a zip archive with no data file in it")
        if len(members) > 1:
            names = listed([member.filename for member in members])
            raise InputError(f"{path} holds several files ({names}); unpack it and give the folder or a file")
        if members[0].flag_bits & 1:
            raise InputError(f"{path} is protected by a password; unpack it first")
        check_unpacked_size(path, members[0].file_size, members[0].compress_size)
        return stack.enter_context(archive.open(members[0]))
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be read as a workbook or a zip archive: {error}") from None
