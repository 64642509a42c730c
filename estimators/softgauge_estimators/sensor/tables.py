"""`Sensor.run`: from a table of readings and a list of samples to a table of results."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.blocks import Column, ResultBlock, Rows
from softgauge_estimators.sensor.readout import QUALITIES
from softgauge_estimators.sensor.state import Given
from softgauge_estimators.variables import Variable

_BLOCK_ROWS = 4096
"""Few enough for a block to stay in the processor's cache."""


def table_rows(
    table: Any, signals: Collection[str], needed: Iterable[str], first_time: float, period: float
) -> Rows:
    """`table` is a mapping of columns, or a frame of pandas or polars."""
    names = list(table.columns if hasattr(table, "columns") else table.keys())
    if missing := [name for name in needed if name not in names]:
        raise InputError("\n".join(f"table: {unknown('column', name, map(str, names))}" for name in missing))
    columns = {name: _column(name, table[name]) for name in signals if name in names}
    index = getattr(table, "index", None)
    if "time" in names:
        times = _seconds(table["time"])
    elif index is not None and (getattr(index, "name", None) == "time" or index.dtype.kind in "Mm"):
        times = _seconds(index)
    elif names:
        times = first_time + period * np.arange(len(table[names[0]]))
    else:
        raise InputError("table: it has no columns")
    for name, column in columns.items():
        if column.values.shape != times.shape:
            raise InputError(f"table: column {name!r} has {len(column.values)} rows, not {len(times)}")
    return Rows(times, columns)


def _column(name: str, cells: Any) -> Column:
    """A null, a None or a masked cell is no news. NaN is a reading that is not a number, as in a frame."""
    absent = None
    if np.ma.isMaskedArray(cells):
        absent = np.ma.getmaskarray(cells)
    elif hasattr(cells, "is_null"):
        absent = cells.is_null().to_numpy() if cells.null_count() else None
    elif (cells := np.asarray(cells)).dtype == object:
        absent = np.equal(cells, None)  # type: ignore[call-overload]
    try:
        values = np.atleast_1d(np.asarray(cells, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"table: column {name!r} does not hold numbers: {error}") from None
    return Column(values, None if absent is None else np.where(absent, Given.NOTHING, 0).astype(np.int8))


def _seconds(cells: Any) -> Array:
    """Dates count from 1970, and are taken as UTC unless they have a zone."""
    has_zone = getattr(getattr(cells, "dtype", None), "tz", None)
    values = np.asarray(cells, dtype="datetime64[ns]" if has_zone else None)
    if values.dtype.kind in "Mm":
        zero = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        seconds: Array = (values - zero) / np.timedelta64(1, "s")
        return seconds
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("table: column 'time' must hold seconds, dates or durations") from None


def deliveries(samples: Iterable[Sample | tuple[Sample, float]]) -> list[tuple[float, Sample]]:
    """When each is reported, in order."""
    found = []
    for each in samples:
        sample, reported_at = (each, each.taken_at) if isinstance(each, Sample) else each
        if not isinstance(sample, Sample) or not reported_at >= sample.taken_at:
            raise InputError(
                "samples: give each as a Sample, or as (Sample, reported_at) with the later time"
            )
        found.append((reported_at, sample))
    return sorted(found, key=lambda pair: pair[0])


def run_table(
    advance: Callable[[Rows], ResultBlock],
    deliver: Callable[[Sample], object],
    variables: Sequence[Variable],
    rows: Rows,
    reports: Sequence[tuple[float, Sample]],
) -> dict[str, NDArray[Any]]:
    """A sample is delivered after the first row that is as late as its report, or else after the last."""
    count = len(rows.times)
    after = np.minimum(np.searchsorted(rows.times, [time for time, _ in reports]) + 1, count)
    waiting = deque(zip(after.tolist(), (sample for _, sample in reports), strict=True))
    values, sds = np.empty((2, len(variables), count))
    qualities = np.empty(count, dtype=np.int8)
    remark_ids = np.empty(count, dtype=np.intp)
    ids: dict[Any, int] = {}
    done = 0
    while done < count:
        part = slice(done, int(min(done + _BLOCK_ROWS, count, waiting[0][0] if waiting else math.inf)))
        block = advance(rows.part(part))
        values[:, part] = block.values.T
        sds[:, part] = block.sds.T
        qualities[part] = block.qualities
        remark_ids[part] = np.array([ids.setdefault(each, len(ids)) for each in block.remarks])[
            block.remark_ids
        ]
        done = part.stop
        while waiting and waiting[0][0] <= done:
            deliver(waiting.popleft()[1])
    table = {
        "time": rows.times.copy(),
        "quality": np.array([str(e) for e in QUALITIES], dtype=object)[qualities],
    }
    for index, variable in enumerate(variables):
        table[variable.name] = values[index]
        table[f"{variable.name}_sd"] = sds[index]
    for name in ("reasons", "alerts"):
        table[name] = np.array(["; ".join(getattr(each, name)) for each in ids], dtype=object)[remark_ids]
    return table
