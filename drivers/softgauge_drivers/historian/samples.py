"""Files of laboratory results, in softgauge's own columns or as a laboratory system exports them."""

from collections.abc import Iterable, Iterator, Mapping
from math import isnan
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from softgauge_drivers.conditioning import Conditioning
from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.clock_changes import place_times
from softgauge_drivers.historian.names import closeness, key, unit_in_title, usual_spelling, words
from softgauge_drivers.historian.numbers import Floats, NumberReader
from softgauge_drivers.historian.option_use import OptionUse
from softgauge_drivers.historian.pieces import split_cell_units
from softgauge_drivers.historian.reader import Recording, check_one_axis
from softgauge_drivers.historian.sample_layout import Results, SampleLayout
from softgauge_drivers.historian.sample_sides import RELATIVE, SideColumns, Sides
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.table import NoRowsError, Table
from softgauge_drivers.historian.time_form import SECONDS, TimeForm
from softgauge_drivers.historian.times import TimeReader
from softgauge_drivers.historian.vocabulary import SUMMARY, has
from softgauge_drivers.historian.wording import counted, listed, quoted, shortened
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Sample
from softgauge_estimators.units import conversion

_DATA_LAYOUT_KEYS = ("columns", "separator", "sheet", "encoding", "row_period")
"""Options that describe the layout of the data files say nothing about a samples file."""
_MOST_TOLD_SINGLY = 10


class Delivery(NamedTuple):
    """A sample, and when its result became known."""

    reported_at: float
    sample: Sample
    place: str
    """The file and line, for messages."""


def samples_for(
    recording: Recording, paths: Iterable[Path], units: Mapping[str, str], settings: DataSettings
) -> list[Delivery]:
    """The samples of a run in the order of their reports. What was understood joins the recording's notes."""
    deliveries = []
    for path in paths:
        own, notes = read_samples(path, units, recording.time_form, settings, recording.options)
        deliveries += own
        recording.notes += notes
    recording.options.tell(recording.notes)
    return sorted(deliveries, key=lambda delivery: delivery.reported_at)


def read_samples(
    path: Path,
    units: Mapping[str, str],
    data_form: TimeForm,
    settings: DataSettings,
    options: OptionUse | None = None,
    stated_units: list[str] | None = None,
) -> tuple[list[Delivery], list[str]]:
    """Samples in the order of their reports and in `units`, which names the variables; and notes.

    With an empty unit, a variable's values stay as they are. Each unit that a sample states is added to
    `stated_units`.
    """
    own = settings.model_copy(update=dict.fromkeys(_DATA_LAYOUT_KEYS)).for_file(path)
    try:
        table = Table(path, own, ["taken_at", "variable", "value", *units])
    except NoRowsError:
        return [], [f"{path.name}: there are no samples"]
    rows = pl.concat(table.blocks(), how="diagonal").with_columns(pl.col(pl.String).fill_null(""))
    rows = _without_totals(table, rows, [*units, *(text.partition("=")[2] for text in own.sample_columns)])
    layout = SampleLayout(table, rows, units, data_form)
    deliveries: list[Delivery] = []
    roles = {layout.taken[0]: "taken_at"} | dict.fromkeys(layout.reported[:1], "reported_at")
    roles |= {} if layout.variable is None else {layout.variable: "variable"}
    for results in layout.results:
        wanted = _wanted_rows(table, layout, results, rows)
        wanted = _with_times(table, layout, wanted, data_form)
        wanted = wanted.with_columns(unit=pl.col("variable").replace(dict(units)))
        sides = SideColumns(table, layout, results, wanted).examine()
        deliveries += _deliveries(
            table, layout, results, sides, wanted, [] if stated_units is None else stated_units
        )
        roles |= {results.column: results.variable or "value"} | sides.used
    table.notes[:0] = [
        f"{table.description}, {counted(len(deliveries), 'sample')}",
        *_column_notes(table, layout, roles),
    ]
    if options:
        options.add(table)
    return sorted(deliveries, key=lambda delivery: delivery.reported_at), table.told()


def _without_totals(table: Table, rows: pl.DataFrame, analytes: list[str]) -> pl.DataFrame:
    """A row of totals begins with such a word and has no date. An analyte may be called "Total acid"."""
    cells = [cell(rows, column) for column in range(len(table.titles))]
    first = pl.coalesce(pl.lit(each).replace("", None) for each in cells).fill_null("")
    has_date = pl.any_horizontal(pl.lit(each).str.contains(r"\d[-/.:]\w+[-/.:]\d") for each in cells)
    is_total = (
        rows.select(first.str.extract(r"^((?i:grand )?\w+)").str.contains(SUMMARY) & ~has_date)
        .to_series()
        .fill_null(False)
    )
    for index in is_total.arg_true():
        is_total[index] = not any(closeness(each[index], name) for each in cells[:1] for name in analytes)
    table.skip(rows["line"].filter(is_total), "a summary")
    return rows.filter(~is_total)


def _wanted_rows(table: Table, layout: SampleLayout, results: Results, rows: pl.DataFrame) -> pl.DataFrame:
    """Those with a result for a variable of the model, which is put in the column `variable`."""
    values = cell(rows, results.column)
    if layout.variable is None:
        return rows.filter(values != "").with_columns(variable=pl.lit(results.variable))
    rows = rows.filter(cell(rows, layout.variable) + values != "")
    entries = cell(rows, layout.variable)
    variables = {}
    for entry in entries.unique(maintain_order=True):
        scores = {name: closeness(entry, alias) for name, alias in layout.aliases.items()}
        best = [name for name, score in scores.items() if score == max(scores.values()) > 0]
        if len(best) > 1:
            raise InputError(
                f"{table.path}: {quoted(entry)} could be {' or '.join(best)}; give its exact name"
            )
        if best:
            variables[entry] = best[0]
            layout.count_option(best[0])
    is_known = entries.is_in(list(variables))
    others = entries.filter(~is_known)
    nameless = rows["line"].filter((entries == "") & cell(rows, layout.taken[0]).str.contains(r"^\d"))
    if len(nameless) and not table.settings.skip_bad_rows:
        raise InputError(f"{table.place(nameless[0])}: there is a value but no variable")
    if len(others) and not variables:
        raise InputError(
            f"{table.place(rows['line'][0])}: {unknown('variable', shortened(others[0]), layout.aliases)}. "
            "Say what the file calls a variable with --sample-columns VARIABLE=NAME"
        )
    table.skip(
        rows["line"].filter(~is_known),
        f"no variable of the model ({listed(others.unique(maintain_order=True))})",
    )
    return rows.with_columns(variable=entries.replace(variables)).filter(is_known)


def _with_times(table: Table, layout: SampleLayout, rows: pl.DataFrame, data_form: TimeForm) -> pl.DataFrame:
    """Adds `taken` and `reported`, which are NaN where a cell is empty."""
    for name, columns in (("taken", layout.taken), ("reported", layout.reported)):
        if not columns or ((texts := cell(rows, columns[0])) == "").all():
            rows = rows.with_columns(pl.lit(np.nan).alias(name))
            continue
        reader = TimeReader(table, columns, usual_unit=data_form.unit)
        times = np.array(reader.parse(rows))
        check_one_axis({str(table.path): reader.form, "the data": data_form})
        _to_time_axis(table, rows["line"], times, reader.form)
        if name == "reported" and reader.form.unit == "stamp" and "%M" not in reader.form.pattern:
            times[times < rows["taken"].to_numpy()] += SECONDS[
                "d"
            ]  # a bare date: known by the end of that day
        rows = rows.with_columns(pl.Series(name, times))
        if (wrong := np.isnan(times) & (texts != "").to_numpy()).any():
            problem = f"cannot read the time {quoted(reader.texts(rows).filter(wrong)[0])}"
            table.reject(rows["line"].filter(wrong), problem, "an unreadable time")
            rows = rows.filter(~wrong)
    return rows


def _to_time_axis(table: Table, lines: pl.Series, times: Floats, form: TimeForm) -> None:
    if form.timezone:
        for index in np.flatnonzero(np.isfinite(times)).tolist():  # one by one: their order tells nothing
            place_times(times[index : index + 1], form, table.place(lines[index]), table.notes)


def _deliveries(
    table: Table,
    layout: SampleLayout,
    results: Results,
    sides: Sides,
    rows: pl.DataFrame,
    stated_units: list[str],
) -> Iterator[Delivery]:
    numbers = NumberReader(table)
    rows = rows.with_columns(tag=pl.col("line"))
    if (split := split_cell_units(rows, results.column, cell(rows, results.column))) is not None:
        rows = split
    values = numbers.parse(rows, results.column).values.tolist()
    sds = [np.nan] * rows.height if sides.sd is None else numbers.parse(rows, sides.sd).values.tolist()
    columns = {"value": results.column, "sd": sides.sd, "unit": sides.unit, "confirmed": sides.confirmed}
    columns["analyte"] = layout.variable
    texts = pl.DataFrame({name: cell(rows, i) for name, i in columns.items() if i is not None})
    left_out = []
    for row, text, value, sd in zip(
        rows.iter_rows(named=True), texts.iter_rows(named=True), values, sds, strict=True
    ):
        place = table.place(row["line"])
        why = (
            sides.refusals.get(row["line"])
            or isnan(value) * f"the value {quoted(text['value'])} is not a number"
        )
        if why:
            left_out.append(f"left out the sample on line {row['line']}: {why}")
            continue
        if isnan(row["taken"]):
            raise InputError(f"{place}: taken_at is empty")
        if text.get("sd") and not sd > 0:
            raise InputError(f"{place}: sd must be a positive number or empty, not {quoted(text['sd'])}")
        if row["reported"] < row["taken"]:
            raise InputError(f"{place}: the sample is reported before it was taken")
        in_row = table.stated(
            row.get("cell_unit") or text.get("unit") or unit_in_title(text.get("analyte", ""))
        )
        stated_unit = _stated(in_row or table.unit(results.column))
        stated_units += [stated_unit] if stated_unit else []
        value_unit = stated_unit or row["unit"]
        as_written = value
        try:
            value = Conditioning().scaled_to_model(row["unit"], value_unit)(value) if row["unit"] else value
            if row["unit"] and sides.sd is not None and not isnan(sd):
                sd = _sd(table, sides.sd, sd, as_written, value_unit, row["unit"])
        except InputError as error:
            source = "" if sides.unit is None else f" (units are read from {table.label(sides.unit)})"
            raise InputError(f"{place}: {error}{source}") from None
        confirmed = key(text.get("confirmed", "")) in ("true", "yes", "1")
        sample = Sample(row["variable"], value, row["taken"], None if isnan(sd) else sd, confirmed)
        yield Delivery(float(np.fmax(row["reported"], row["taken"])), sample, place)
    table.notes += left_out[:_MOST_TOLD_SINGLY]
    if rest := left_out[_MOST_TOLD_SINGLY:]:
        table.notes.append(f"left out {counted(len(rest), 'more sample')} for such reasons")


def _sd(table: Table, column: int, sd: float, value: float, value_unit: str, unit: str) -> float:
    """In `unit`, from one in the unit of its own title, in that of the value, or in percent of the value."""
    title = table.titles[column]
    stated = _stated(table.unit(column)) or ("%" if "%" in title else None)
    if has(RELATIVE, words(title)):
        if stated != "%":
            raise InputError(f"{quoted(title)} is relative, so it needs [%] in its title")
        sd *= abs(value) / 100
        stated = None
    return conversion(stated or value_unit, unit, difference=True)(sd)


def _stated(unit: str | None) -> str | None:
    return usual_spelling(unit) if unit and unit != "-" else None


def _column_notes(table: Table, layout: SampleLayout, roles: Mapping[int, str]) -> Iterator[str]:
    if table.is_export:
        return
    if renamed := [
        f"{role} from {table.label(i)}" for i, role in roles.items() if not closeness(table.titles[i], role)
    ]:
        yield "read " + ", ".join(renamed)
    if not layout.reported and "taken_at" not in table.titles:
        yield "there is no time of report, so each result counts from when it was taken"
    used = {*roles, *layout.placed, *(condition.column for condition in table.conditions)}
    if unused := [
        table.name(i) for i, title in enumerate(table.titles) if i not in used and title and table.sample(i)
    ]:
        yield f"not used: {listed(unused)}"
