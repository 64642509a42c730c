"""Which columns of a table hold the times, the values, the qualities and the names of tags."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import polars as pl

from softgauge_drivers.historian.cells import first_bytes, open_cells
from softgauge_drivers.historian.names import find, key, split_unit
from softgauge_drivers.historian.quality import QualityColumn
from softgauge_drivers.historian.settings import FileSettings
from softgauge_drivers.historian.table import Table, is_time_title
from softgauge_drivers.historian.times import RowCounter, TimeReader, kind_of
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

_TAG_TITLES = (
    "varname", "tagname", "tag_name", "tag", "tagpath", "tag_path", "path", "series", "tagindex", "variable",
    "signal", "name", "point", "item", "metric", "field", "_field", "channel", "sensor", "parameter",
)  # fmt: skip
_VALUE_TITLES = ("varvalue", "value", "_value", "val", "floatvalue", "reading", "wert")
_QUALITY_TITLES = ("validity", "quality", "status", "statuscode", "status_code", "dataintegrity", "valid")
_SPEAKS_OF_QUALITY = re.compile(r"good|bad|uncertain|questionable|(ok|192(\.0)?)$")
_OWN_TIME = re.compile(r"(.+?)[ _.](?:time|timestamp)", re.IGNORECASE)


class TagColumn(NamedTuple):
    """A column of values: one tag's, or in a long table those of all tags."""

    title: str
    column: int
    time: TimeReader
    quality: QualityColumn | None


class TableLayout(NamedTuple):
    channels: dict[str, TagColumn]
    """By the name that was asked for; a long table has one, under no name."""
    titles: list[str]
    tag_column: int | None = None
    paired: bool = False
    """Each tag has a time column of its own, and its rows end where its values do."""


def find_layout(table: Table, names: Collection[str] | None) -> TableLayout:
    """`names` are the tags that are wanted, or None for all."""
    settings = table.settings
    tag = _chosen(table, settings.tag_column, _TAG_TITLES)
    value = _chosen(table, settings.value_column, _VALUE_TITLES)
    if settings.tag_column and value is None:
        raise InputError(f"{table.path}: name the column of values with --value-column")
    is_wide = not settings.tag_column and any(table.column(name) is not None for name in names or ())
    if tag is not None and value is not None and not is_wide:
        if settings.row_period:
            raise InputError(f"{table.path} has one value a row, so --row-period cannot give its times")
        channel = TagColumn("", value, _shared_time(table, {tag, value}), _quality(table, *_QUALITY_TITLES))
        return TableLayout({"": channel}, [], tag)
    return (None if settings.row_period else _paired(table, names)) or _wide(table, names)


def _wide(table: Table, names: Collection[str] | None) -> TableLayout:
    columns = {name: column for name in names or () if (column := table.column(name)) is not None}
    time = _shared_time(table, set(columns.values()))
    others = {title: i for i, title in enumerate(table.titles) if title and i not in time.columns}
    others = {title: i for title, i in others.items() if kind_of(table.sample(i)) not in ("stamp", "date")}
    channels, of_rows = {}, _quality_of_rows(table, columns.values())
    for name, column in (others if names is None else columns).items():
        stem = key(split_unit(table.titles[column])[0])
        quality = _quality(table, *(stem + mark + word for mark in "_." for word in ("quality", "status")))
        channels[name] = TagColumn(table.titles[column], column, time, quality or of_rows)
    return TableLayout(channels, list(others))


def _quality_of_rows(table: Table, taken: Collection[int]) -> QualityColumn | None:
    """One quality for a whole row, if the entries show that it is that and not a process variable."""
    column = table.titled(*_QUALITY_TITLES)
    if column is None or column in taken:
        return None
    title, named = table.titles[column], table.settings.good_quality is not None
    if not named and not any(_SPEAKS_OF_QUALITY.match(key(text)) for text in table.sample(column)):
        table.notes.append(f"{title!r} is not taken as a quality; if it is one, give --good-quality")
        return None
    table.notes.append(f"{title!r} is taken as the quality of each whole row")
    return QualityColumn(table, column)


def _paired(table: Table, names: Collection[str] | None) -> TableLayout | None:
    """Trend exports give each tag its own time column: A Time, A ValueY, B Time, B ValueY."""
    pairs = {}
    for column, (title, following) in enumerate(zip(table.titles, table.titles[1:], strict=False)):
        own = _OWN_TIME.fullmatch(title)
        if own and re.fullmatch(rf"{re.escape(key(own[1]))}([_.]valuey?)?", key(split_unit(following)[0])):
            pairs[own[1]] = column
        elif not own and is_time_title(title) and table.titles.count(title) > 1:
            pairs[following] = column
    if not pairs or table.settings.time_column or 2 * len(pairs) < sum(map(bool, table.titles)):
        return None
    tags, channels = list(pairs), {}
    for name in tags if names is None else names:
        found = find(name, tags, table.path)
        if found is None:
            found = find(name, [table.titles[column + 1] for column in pairs.values()], table.path)
        if found is not None:
            column = pairs[tags[found]]
            channels[name] = TagColumn(tags[found], column + 1, TimeReader(table, [column]), None)
    return TableLayout(channels, tags, paired=True)


def _chosen(table: Table, given: str | None, usual: Iterable[str]) -> int | None:
    if given is None:
        return table.titled(*usual)
    if (column := table.column(given)) is None:
        raise InputError(f"{table.path}: {unknown('column', given, filter(None, table.titles))}")
    return column


def _quality(table: Table, *titles: str) -> QualityColumn | None:
    column = table.titled(*titles)
    return None if column is None else QualityColumn(table, column)


def _shared_time(table: Table, taken: set[int]) -> TimeReader:
    kinds = {i: kind_of(table.sample(i)) for i in range(len(table.titles)) if i not in taken}
    if period := table.settings.row_period:
        if table.settings.time_column:
            raise InputError(f"{table.path}: give --time-column or --row-period, not both")
        for i, kind in kinds.items():
            if kind in ("stamp", "date", "clock") or key(split_unit(table.titles[i])[0]) == "time":
                table.notes.append(f"the times in {table.titles[i]!r} are not used, because of --row-period")
        return RowCounter(table, period)
    column = _chosen(table, table.settings.time_column, ())
    if column is None:
        column = _time_column(table, kinds)
    kind = kind_of(table.sample(column))
    if kind is None:
        example = next(iter(table.sample(column)), "")
        raise InputError(
            f"{table.place(table.first_line)}: cannot read {example!r} in {table.titles[column]!r} "
            "as a time; write dates as 2024-01-31 08:00:00, or choose another column with --time-column"
        )
    columns = [column]
    if kind in ("date", "clock"):
        dates = [i for i in kinds if kinds[i] == "date" or (kinds[i] == "stamp" and _all_midnight(table, i))]
        clocks = [i for i in kinds if kinds[i] == "clock"]
        if dates and clocks:
            columns = [column, clocks[0]] if kind == "date" else [dates[0], column]
    return TimeReader(table, columns, table.titled("millitm"))


def _all_midnight(table: Table, column: int) -> bool:
    return all(text.endswith(" 00:00:00") for text in table.sample(column))


def _time_column(table: Table, kinds: dict[int, str | None]) -> int:
    titles = table.titles
    dated = [i for i, kind in kinds.items() if kind in ("stamp", "date")]
    clocks = [i for i, kind in kinds.items() if kind == "clock"]
    named = [i for i in kinds if is_time_title(titles[i])]
    plain = [i for i in named if key(split_unit(titles[i])[0]) in ("time", "t", "timestamp", "x_value")]
    named = [i for i in named if 2 * len(table.sample(i)) > len(table.rows)]
    for candidates in (
        [i for i in kinds if key(titles[i]) == "time"],
        clocks if dated and all(kinds[i] == "date" or _all_midnight(table, i) for i in dated) else [],
        [i for i in dated if i in plain],
        [i for i in dated if i in named],
        dated,
        clocks,
        plain,
        [
            i
            for i in named
            if re.match(r"(date|time|elapsed|seconds|zeit|ts$|t_stamp|tiempo|temps)", key(titles[i]))
        ],
    ):
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            choice = " or ".join(repr(titles[i]) for i in candidates)
            raise InputError(f"{table.path}: the time could be in {choice}; choose with --time-column")
    raise InputError(
        f"{table.path} has no time column among {', '.join(filter(None, titles))}; name it with "
        "--time-column, or give the time from row to row with --row-period"
    )


def tag_names(path: Path, settings: FileSettings) -> tuple[dict[str, str], bool]:
    """FactoryTalk logs number their tags. Gives a file's table of names, and whether that is all it holds."""
    if b"tagindex" not in first_bytes(path, 50_000).replace(b"\0", b"").lower():
        return {}, False
    cells = open_cells(path, settings, ())
    titles = {key(text).lstrip(";") for row in cells.head for text in row.cells}
    if not titles & {"tagindex", "ttagindex"}:
        return {}, False
    names, inside = {}, False
    for block in cells.blocks(1):
        dated = pl.col("0").str.contains(r"^\s*\d+[-/.]\d+[-/.]\d+\s*$")
        for name, index in block.filter(~dated).select("0", "1").rows() if "1" in block.columns else ():
            if inside and index.strip().isdigit():
                names[index.strip()] = name.strip()
            elif name.strip():
                inside = key(index) == "ttagindex"
    return names, "tagindex" not in titles
