"""Records as CSV. History and samples are in the forms that `replay` reads."""

import csv
import io
from collections.abc import Iterable, Sequence
from math import isfinite

from softgauge.host.timestamps import timestamp
from softgauge.storage.history import Marks
from softgauge.storage.rows import QUALITIES, QUALITY, STAMP, TIME, RowLayout
from softgauge.storage.state import Event, SampleEntry
from softgauge_drivers.exports import FORMAT, FORMAT_COLUMN
from softgauge_estimators.model.kernel import Array


def history_header(layout: RowLayout) -> str:
    return _table(["time", *(name for name, _ in _history_columns(layout)), "event"], [])


def history_lines(layout: RowLayout, rows: Array, marks: Marks) -> str:
    columns = [
        (index, name.endswith(".quality") or index == QUALITY) for name, index in _history_columns(layout)
    ]
    lines = []
    for step in rows:
        row = step.tolist()
        cells = [QUALITIES[row[i]] if is_quality else _number(row[i]) for i, is_quality in columns]
        lines.append(",".join([timestamp(row[TIME]), *cells, marks.get(row[STAMP], ""), f"{FORMAT}\n"]))
    return "".join(lines)


def samples_csv(entries: Iterable[SampleEntry]) -> str:
    header = "taken_at reported_at variable value sd unit confirmed status estimate id reason note"
    rows = (
        [
            *(timestamp(each.taken_at), timestamp(each.reported_at), each.variable),
            *(_number(each.value), _number(each.sd), each.unit, str(each.confirmed).lower(), each.status),
            *(_number(each.estimate), each.id, _text(each.reason), _text(each.note)),
        ]
        for each in entries
    )
    return _table(header.split(), rows)


def events_csv(events: Iterable[Event]) -> str:
    rows = (
        [timestamp(each.time), each.kind, *map(_text, (each.text, each.actor, each.note))] for each in events
    )
    return _table(["time", "kind", "text", "actor", "note"], rows)


def _history_columns(layout: RowLayout) -> list[tuple[str, int]]:
    estimates = (("{}", "value"), ("{}_sd", "sd"))
    signals = (
        ("signal.{}", "signal"),
        ("signal.{}.quality", "given_quality"),
        ("signal.{}.age", "signal_age"),
    )
    return [("quality", QUALITY)] + [
        (form.format(name), layout.column(field, name))
        for names, fields in ((layout.estimates, estimates), (layout.signals, signals))
        for name in names
        for form, field in fields
    ]


def _number(value: float | None) -> str:
    return repr(value) if value is not None and isfinite(value) else ""


def _text(text: str | None) -> str:
    """A spreadsheet would run text that starts like a formula, and a line break would start a new cell."""
    line = " ".join((text or "").split())
    return f"'{line}" if line.startswith(("=", "+", "-", "@")) else line


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*header, FORMAT_COLUMN])
    writer.writerows([*row, FORMAT] for row in rows)
    return buffer.getvalue()
