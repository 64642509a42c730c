"""Writing a table chunk by chunk, as CSV or Parquet by the file's suffix, whole or not at all."""

import io
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import polars as pl

from softgauge_drivers.files import is_parquet, whole_file
from softgauge_estimators.errors import OperationError

_BYTES_IN_MEMORY = 32_000_000


@contextmanager
def table_file(path: Path, inputs: Iterable[Path] = ()) -> Iterator[Callable[[pl.DataFrame], None]]:
    """Gives a function that appends rows. Every chunk has the columns and types of the first."""
    with whole_file(path, inputs, table=True) as stream:
        if is_parquet(path):
            with tempfile.TemporaryDirectory() as folder:
                parquet = _ParquetWriter(path, Path(folder))
                yield parquet.append
                parquet.finish(stream)
        else:
            yield _CsvWriter(stream).append


class _CsvWriter:
    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._text = io.BytesIO()
        """Polars does not write the file itself: it would hide the kind of an error."""
        self._has_header = False

    def append(self, rows: pl.DataFrame) -> None:
        self._text.seek(0)
        rows.write_csv(self._text, include_header=not self._has_header)
        with self._text.getbuffer() as text:
            self._stream.write(text[: self._text.tell()])
        self._has_header = True


class _ParquetWriter:
    """Polars cannot append to a Parquet file, so long tables wait in parts in a temporary folder."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._path = path
        self._folder = folder
        self._parts: list[Path] = []
        self._held: list[pl.DataFrame] = []
        self._held_bytes = 0.0

    def append(self, rows: pl.DataFrame) -> None:
        if self._held_bytes > _BYTES_IN_MEMORY:
            self._write_part()
        self._held.append(rows)
        self._held_bytes += rows.estimated_size()

    def finish(self, stream: BinaryIO) -> None:
        self._write_part()
        whole = self._parts[0]
        if len(self._parts) > 1:
            whole = self._folder / "whole"
            with self._naming_failures():
                pl.scan_parquet(self._parts, glob=False).sink_parquet(whole)
        with whole.open("rb") as file:
            shutil.copyfileobj(file, stream)

    def _write_part(self) -> None:
        self._parts.append(self._folder / str(len(self._parts)))
        with self._naming_failures():
            pl.concat(self._held or [pl.DataFrame()]).write_parquet(self._parts[-1])
        self._held = []
        self._held_bytes = 0

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pl.exceptions.ComputeError) as error:
            cause = str(error).splitlines()[0]
            raise OperationError(
                f"cannot write {self._path} by way of {self._folder.parent}: {cause}"
            ) from None
