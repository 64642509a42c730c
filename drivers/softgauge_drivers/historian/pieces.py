"""One tag's points from one file, and the units that the file states beside them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.names import is_unit, usual_spelling
from softgauge_drivers.historian.series import Points, Spool, Verdicts
from softgauge_drivers.historian.times import TimeReader
from softgauge_drivers.historian.wording import quoted
from softgauge_estimators.errors import InputError
from softgauge_estimators.units import conversion

_NUMBER_AND_UNIT = r"^([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*([^\d\s.,:/+-].{0,15})$"


@dataclass
class Piece:
    """One tag's points from one file, in the file's order."""

    title: str
    unit: str | None
    time: TimeReader
    spool: Spool = field(default_factory=Spool)
    span: tuple[float, float] = (0.0, 0.0)
    flaws: Counter[int] = field(default_factory=Counter)
    """How many points have each verdict other than good."""
    garbled: tuple[int, str] | None = None
    """The line and text of the first cell that has digits but is no number."""
    entries: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    """What the columns of unclear meaning hold beside its good points."""
    possible_units: dict[str, set[str]] = field(default_factory=dict)
    """The entries of columns that may state its unit, by the column's name."""
    is_ordered: bool = True
    """Whether every time is later than the one before."""
    _last_time: float = -np.inf

    def keep(self, points: Points, lines: pl.Series, verdicts: Verdicts) -> None:
        if not len(points):
            return
        self.spool.write(points)
        times = points["time"]
        self.is_ordered &= bool(times[0] > self._last_time and (times[1:] > times[:-1]).all())
        self._last_time = times[-1]
        if points["verdict"].any():
            codes, firsts, counts = np.unique(points["verdict"], return_index=True, return_counts=True)
            for code, first, count in zip(codes.tolist(), firsts.tolist(), counts.tolist(), strict=True):
                if code:
                    self.flaws[code] += count
                    reason = verdicts[code].reason or ""
                    if not self.garbled and re.match(r"(?!quality |\[-?\d+\]|#).*\d", reason):
                        self.garbled = (lines[first], reason)

    def take_units(self, points: Points, units: pl.Series, source: str) -> None:
        """The first unit is the piece's, and points in another are converted to it, in place."""
        table = self.time.table
        for written in units.unique(maintain_order=True):
            unit = table.stated(written)
            self.unit = (None if self.unit == "-" else self.unit) or unit or None
            if not unit or unit == "-" or not self.unit or usual_spelling(unit) == usual_spelling(self.unit):
                continue
            try:
                scale, offset = conversion(usual_spelling(unit), usual_spelling(self.unit))
            except InputError:
                raise InputError(
                    f"{table.path}: {quoted(self.title)} changes its unit in {source}: {self.unit} "
                    f"and {unit}. If these are no units, choose rows with --where, or give --ignore-units"
                ) from None
            other = (units == written).to_numpy()
            points["value"][other] = points["value"][other] * scale + offset
            table.notes.append(
                f"{self.title}: the values in {unit} are converted to {self.unit}, like the first"
            )


def split_cell_units(rows: pl.DataFrame, column: int, unread: pl.Series) -> pl.DataFrame | None:
    """The rows with the units of cells such as "9.6 m³/h" moved to `cell_unit`, if a tag's cells are so.

    `unread` are the cells that are no bare numbers. One "12 L" among bare numbers is a flag, not litres.
    """
    suffixes = unread.str.extract(_NUMBER_AND_UNIT, 2).drop_nulls().unique().head(100)
    if not (units := [suffix for suffix in suffixes if is_unit(suffix)]):
        return None
    texts = cell(rows, column)
    tags = rows["tag"] if "tag" in rows.columns else pl.zeros(rows.height, eager=True)
    cells = pl.DataFrame({"text": texts, "tag": tags, "unit": texts.str.extract(_NUMBER_AND_UNIT, 2)})
    has_unit = pl.col("unit").is_in(units).fill_null(False)
    is_usual = 2 * has_unit.sum().over("tag") > pl.col("text").str.contains(r"\d").sum().over("tag")
    split = cells.select(has_unit & is_usual).to_series()
    return rows.with_columns(
        texts.str.extract(_NUMBER_AND_UNIT, 1).zip_with(split, texts).alias(str(column)),
        cell_unit=cells["unit"].set(~split, ""),
    )
