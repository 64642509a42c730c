"""Parquet files as rows of cells."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from softgauge_drivers.historian.cells import HEAD_ROWS, Advance, Cells, TextRow, cell
from softgauge_drivers.historian.packing import check_unpacked_size
from softgauge_estimators.errors import InputError

_BLOCK_CELLS = 2_000_000


class ParquetCells(Cells):
    """Floats stay floats, and all else becomes text. Lines count as in a CSV file with the same rows."""

    description = "Parquet"
    has_header = True

    def __init__(self, path: Path, unpacked: bytes | None) -> None:
        self._path = path
        with self._naming_damage():
            source = pl.scan_parquet(unpacked or path.absolute(), glob=False, hive_partitioning=False)
            schema = source.collect_schema()
            self._height: int = source.select(pl.len()).collect().item()
        self._width = len(schema)
        check_unpacked_size(path, self._height * self._width, path.stat().st_size)
        self._rows = source.select(_as_cells(index, kind) for index, kind in enumerate(schema.dtypes()))
        start = self._block(0, HEAD_ROWS)
        rows = zip(*(cell(start, column) for column in range(self._width)), strict=True)
        self.head = [
            TextRow(1, schema.names()),
            *(TextRow(line, list(row)) for line, row in enumerate(rows, 2)),
        ]

    def blocks(
        self, first_line: int, advance: Advance | None = None, unread: Collection[int] = ()
    ) -> Iterator[pl.DataFrame]:
        size = max(_BLOCK_CELLS // self._width, 1)
        for start in range(first_line - 2, self._height, size):
            yield self._block(start, size, unread)
            if advance:
                advance(min((start + size) / self._height, 1))

    def _block(self, start: int, size: int, unread: Collection[int] = ()) -> pl.DataFrame:
        with self._naming_damage():
            rows = self._rows.drop(map(str, unread)).slice(start, size).collect()
        return rows.with_columns(line=pl.int_range(pl.len()) + start + 2, fields=self._width)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(
                f"{self._path} is a damaged Parquet file: {str(error).splitlines()[0]}"
            ) from None


def _as_cells(index: int, kind: pl.DataType) -> pl.Expr:
    column = pl.nth(index)
    if kind == pl.Float64:
        return column.alias(str(index))
    if isinstance(kind, pl.Datetime):
        stamps = column.dt.convert_time_zone("UTC") if kind.time_zone else column
        column = stamps.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + "Z" * bool(kind.time_zone))
    elif kind == pl.Duration:
        column = column.dt.total_microseconds() / 1e6
    elif kind.is_nested() or kind == pl.Binary:
        column = pl.repeat("not a single value", pl.len())
    return column.cast(pl.String).fill_null("").alias(str(index))
