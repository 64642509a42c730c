"""Writing times in the form in which a file gave them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from softgauge_drivers.historian.spellings import zone_seconds

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
EXCEL_DAY_OF_1970 = 25569


@dataclass(frozen=True)
class TimeForm:
    """Times are seconds: since 1970 in UTC if they are `dated`, else from the file's own zero."""

    unit: str = "s"
    """A key of `SECONDS`, "excel", "clock", "mm:ss" or "stamp"."""
    dated: bool = False
    pattern: str = ""
    """The format of a stamp, without its zone."""
    suffix: str = ""
    """The zone as the file writes it."""
    timezone: str | None = None
    """The zone of times that have no suffix, if the user named it."""
    digits: int = 0
    """Of the fraction of a second."""

    @property
    def is_local(self) -> bool:
        """Dated, but in a zone that nobody named."""
        return self.unit in ("stamp", "excel") and not self.suffix and not self.timezone

    def fine_enough_for(self, period: float) -> "TimeForm":
        """The same form, with the fields that steps of this length need."""
        pattern = self.pattern
        digits = max(self.digits, next((n for n in (0, 3) if round(period, n) == period), 6))
        if "%M" not in pattern and period % 86400:
            pattern += " %H:%M"
        if "%S" not in pattern and period % 60:
            pattern = pattern.replace("%M", "%M:%S%.f")
        return replace(self, pattern=pattern, digits=digits)

    def wall_clock(self, times: ArrayLike) -> pl.Series:
        """What the clock of the file showed at these dated times."""
        micros = np.round(np.asarray(times, dtype=float) * 1e6).astype(np.int64)
        micros += zone_seconds(self.suffix) * 1_000_000
        stamps = pl.Series("time", micros).cast(pl.Datetime("us"))
        if self.timezone and not self.suffix and self.unit in ("stamp", "excel"):
            return (
                stamps.dt.replace_time_zone("UTC")
                .dt.convert_time_zone(self.timezone)
                .dt.replace_time_zone(None)
            )
        return stamps

    def format(self, times: ArrayLike) -> pl.Series:
        """A column of text or of numbers, ready to be written."""
        seconds = np.asarray(times, dtype=float)
        fraction = f"%.{self.digits}f" if self.digits else ""
        if self.unit == "stamp":
            stamps = self.wall_clock(np.round(seconds, self.digits or 3))
            return stamps.dt.to_string(self.pattern.replace("%.f", fraction or "%.f") + self.suffix)
        if self.unit in ("clock", "mm:ss"):
            size, rest = (3600, ":%M:%S%.f") if self.unit == "clock" else (60, ":%S%.f")
            first = pl.Series("time", np.round(seconds, 6) // size).cast(pl.Int64)
            return first.cast(pl.String).str.zfill(2) + self.wall_clock(seconds).dt.to_string(rest)
        if self.unit == "excel":
            days = self.wall_clock(seconds).cast(pl.Int64) / 86400e6 + EXCEL_DAY_OF_1970
            return days.round(10)
        scale = SECONDS[self.unit]
        counts = pl.Series("time", np.round(seconds, 6) / scale)
        return (
            counts.round(0).cast(pl.Int64)
            if scale < 1 and self.dated
            else counts.round(6 if scale <= 1 else 9)
        )

    def typed(self, times: ArrayLike) -> pl.Series:
        """A column for Parquet: date-times, in UTC where the zone is known, or else seconds."""
        if not self.dated:
            return pl.Series("time", np.round(np.asarray(times, dtype=float), 6))
        stamps = TimeForm().wall_clock(times)
        return stamps if self.is_local else stamps.dt.replace_time_zone("UTC")

    def text(self, time: float) -> str:
        shown = self.format([time])[0]
        if isinstance(shown, str):
            return shown
        return f"{shown:.12g}" + (f" {self.unit}" if self.unit in SECONDS else "")


def duration(seconds: float) -> str:
    """A length of time for people."""
    unit = next((unit for unit in ("d", "h", "min") if seconds >= 2 * SECONDS[unit]), "s")
    return f"{seconds / SECONDS[unit]:.3g} {unit}"
