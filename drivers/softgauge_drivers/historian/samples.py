"""Files of laboratory results: taken_at, reported_at, variable, value, sd."""

from collections.abc import Mapping
from math import isnan
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from softgauge_drivers.historian.clock_changes import place_times
from softgauge_drivers.historian.names import find, key, usual_spelling
from softgauge_drivers.historian.numbers import Floats, NumberReader
from softgauge_drivers.historian.reader import check_one_axis
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.table import NoRowsError, Table, cell, counted
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_drivers.historian.times import TimeReader
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Sample
from softgauge_estimators.units import conversion

_REQUIRED = ("taken_at", "variable", "value")
_OPTIONAL = ("reported_at", "sd", "unit", "confirmed", "status")


class Delivery(NamedTuple):
    reported_at: float
    sample: Sample
    place: str
    """The file and line, for messages."""


def read_samples(
    path: Path, units: Mapping[str, str], data_form: TimeForm, settings: DataSettings
) -> tuple[list[Delivery], list[str]]:
    """Samples in the order of their reports and in `units`, which names the variables; and notes."""
    # Options that describe the layout of the data files say nothing about this one.
    layout_keys = ["columns", "separator", "sheet", "encoding", "row_period"]
    shared = settings.model_copy(update=dict.fromkeys(layout_keys))
    own = shared.for_file(path)
    try:
        table = Table(path, own, _REQUIRED)
    except NoRowsError:
        return [], [f"{path.name}: there are no samples"]
    columns = {name: column for name in _REQUIRED + _OPTIONAL if (column := table.column(name)) is not None}
    if absent := [name for name in _REQUIRED if name not in columns]:
        raise InputError(
            f"{path}: a samples file has the columns taken_at, reported_at, variable, value and sd; "
            f"this one lacks {', '.join(absent)}"
        )
    rows = pl.concat(table.blocks(), how="diagonal").fill_null("")
    rows = rows.filter(cell(rows, columns["variable"]) + cell(rows, columns["value"]) != "")
    taken = _times(table, rows, columns["taken_at"], data_form)
    reported = _times(table, rows, columns["reported_at"], data_form) if "reported_at" in columns else taken
    numbers = NumberReader(table)
    parsed = {name: numbers.parse(rows, columns[name]).values for name in ("value", "sd") if name in columns}
    deliveries, variables = [], list(units)
    for index, row in enumerate(rows.iter_rows(named=True)):
        place, text = table.place(row["line"]), {name: row[str(i)].strip() for name, i in columns.items()}
        value, sd = float(parsed["value"][index]), float(parsed["sd"][index]) if text.get("sd") else None
        which = find(text["variable"], variables, place)
        if which is None:
            raise InputError(f"{place}: {unknown('variable', text['variable'], variables)}")
        if isnan(value) or key(text.get("status", "")) == "withdrawn":
            why = f"the value {text['value']!r} is not a number" if isnan(value) else "it was withdrawn"
            table.notes.append(f"left out the sample on line {row['line']}: {why}")
            continue
        if isnan(taken[index]):
            raise InputError(f"{place}: taken_at is empty")
        if sd is not None and not sd > 0:
            raise InputError(f"{place}: sd must be a positive number or empty, not {text['sd']!r}")
        if reported[index] < taken[index]:
            raise InputError(f"{place}: the sample is reported before it was taken")
        unit = units[variables[which]]
        value_unit = _stated(text.get("unit") or table.units[columns["value"]]) or unit
        sd_unit = _stated(table.units[columns["sd"]] if sd else None) or value_unit
        try:
            value = conversion(value_unit, unit)(value)
            sd = sd and conversion(sd_unit, unit, difference=True)(sd)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        confirmed = key(text.get("confirmed", "")) in ("true", "yes", "1")
        sample = Sample(variables[which], value, float(taken[index]), sd, confirmed)
        deliveries.append(Delivery(float(np.fmax(reported[index], taken[index])), sample, place))
    table.notes.insert(0, f"{table.description}, {counted(len(deliveries), 'sample')}")
    return sorted(deliveries, key=lambda delivery: delivery.reported_at), table.told()


def _stated(unit: str | None) -> str | None:
    return usual_spelling(unit) if unit and unit != "-" else None


def _times(table: Table, rows: pl.DataFrame, column: int, data_form: TimeForm) -> Floats:
    if ((texts := cell(rows, column)) == "").all():
        return np.full(len(texts), np.nan)
    reader = TimeReader(table, [column], usual_unit=data_form.unit)
    times = np.array(reader.parse(rows))
    if (wrong := np.isnan(times) & (texts != "").to_numpy()).any():
        place = table.place(rows["line"].filter(wrong)[0])
        raise InputError(f"{place}: cannot read the time {texts.filter(wrong)[0]!r}")
    check_one_axis({str(table.path): reader.form, "the data": data_form})
    if reader.form.timezone:
        for index in np.flatnonzero(np.isfinite(times)):  # one by one: their order tells nothing
            place_times(
                times[index : index + 1], reader.form, table.place(rows["line"][int(index)]), table.notes
            )
    return times
