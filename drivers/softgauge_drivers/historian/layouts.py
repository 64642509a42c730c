"""Which columns of a table hold the times, the values and the names of tags."""

from collections.abc import Collection
from typing import NamedTuple

from softgauge_drivers.historian.cells import cell
from softgauge_drivers.historian.header import is_time_title
from softgauge_drivers.historian.names import closeness, find, words
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.time_columns import own_times, shared_time
from softgauge_drivers.historian.times import TimeReader, kind_of
from softgauge_drivers.historian.vocabulary import VALUE, has, is_side_title
from softgauge_drivers.historian.wording import listed
from softgauge_estimators.errors import InputError

_TAG_TITLES = (
    "varname", "tagname", "tag_name", "tag", "tagpath", "tag_path", "path", "series", "tagindex", "variable",
    "signal", "name", "point", "item", "metric", "field", "_field", "channel", "sensor", "parameter",
    "entity_id",
)  # fmt: skip
_VALUE_TITLES = ("varvalue", "value", "_value", "val", "floatvalue", "reading", "wert", "state")
_MOST_TAGS_IN_A_BLOCK = 5_000


class TagColumn(NamedTuple):
    """A column of values: one tag's, or in a long table those of all tags."""

    title: str
    column: int
    time: TimeReader


class TableLayout(NamedTuple):
    """Where a table has its tags."""

    channels: dict[str, TagColumn]
    """By the name that was asked for; a long table has one, under no name."""
    tags: list[TagColumn]
    """Of a wide table, all columns that could be read."""
    time_columns: set[int]
    tag_column: int | None = None
    paired: bool = False
    """Each tag has a time column of its own, and its rows end where its values do."""


def find_layout(table: Table, names: Collection[str] | None) -> TableLayout:
    """`names` are the tags that are wanted, or None for all."""
    return _paired(table, names) or _long(table, names) or _wide(table, names)


def _wide(table: Table, names: Collection[str] | None) -> TableLayout:
    columns = {name: column for name in names or () if (column := table.column(name)) is not None}
    time = shared_time(table, set(columns.values()))
    dated = {i for i in range(len(table.titles)) if kind_of(table.sample(i)[:5]) in ("stamp", "date")}
    times = _columns_of(time)
    tags = [
        TagColumn(title, i, time) for i, title in enumerate(table.titles) if title and i not in times | dated
    ]
    if names is None:
        return TableLayout(_all_of(table, tags), tags, times)
    channels = {name: TagColumn(table.name(column), column, time) for name, column in columns.items()}
    return TableLayout(channels, tags, times)


def _paired(table: Table, names: Collection[str] | None) -> TableLayout | None:
    owned = {} if table.settings.tag_column else own_times(table)
    if not owned:
        return None
    times = {
        start: TimeReader(table, [start]) for start in dict.fromkeys(start for start, _ in owned.values())
    }
    tags = [TagColumn(title, column, times[start]) for column, (start, title) in owned.items() if title]
    channels = _all_of(table, tags) if names is None else {}
    for name in names or ():
        found = find(name, [tag.title for tag in tags], table.path)
        if found is None:
            found = find(name, [table.titles[tag.column] for tag in tags], table.path)
        if found is not None:
            channels[name] = tags[found]
    return TableLayout(channels, tags, set(times), paired=True)


def _all_of(table: Table, tags: list[TagColumn]) -> dict[str, TagColumn]:
    return {tag.title: tag for tag in tags if tag.column not in table.ignored}


def _long(table: Table, names: Collection[str] | None) -> TableLayout | None:
    settings = table.settings
    if not settings.tag_column and any(table.column(name) is not None for name in names or ()):
        return None
    value = (
        table.required_column(settings.value_column)
        if settings.value_column
        else table.titled(*_VALUE_TITLES)
    )
    if settings.tag_column:
        tag: int | None = table.required_column(settings.tag_column)
    else:
        titled = table.titled(*_TAG_TITLES) if value is not None else None
        tag = _column_with_names(table, names or (), titled)
    if tag is None:
        return None
    if value is None:
        value = _value_column(table, tag)
    if settings.row_period:
        raise InputError(f"{table.path} has one value a row, so --row-period cannot give its times")
    table.options_used |= {"tag_column", "value_column"}
    time = shared_time(table, {tag, value}, tag)
    return TableLayout({"": TagColumn("", value, time)}, [], _columns_of(time), tag)


def _column_with_names(table: Table, names: Collection[str], titled: int | None) -> int | None:
    """The column whose entries are the wanted tags; or else the one that is `titled` as such a column."""
    texts = [
        column
        for column, title in enumerate(table.titles)
        if table.sample(column) and not kind_of(table.sample(column)[:10]) and not is_side_title(title)
    ]
    if not names or set(texts) <= {titled} or table.titled("tagindex") is not None:
        return titled
    for block in table.preview():
        scores = {}
        for column in texts:
            entries = cell(block, column).unique().head(_MOST_TAGS_IN_A_BLOCK).to_list()
            scores[column] = sum(any(closeness(entry, name) for entry in entries if entry) for name in names)
        if any(scores.values()):
            return max(texts, key=lambda column: (scores[column], column == titled))
    return titled


def _value_column(table: Table, tag: int) -> int:
    """The one that is titled so in some language, or else the one column of numbers."""
    free = [
        column
        for column, title in enumerate(table.titles)
        if column not in (tag, *table.ignored) and not is_time_title(title) and not is_side_title(title)
    ]
    numeric = [column for column in free if kind_of(table.sample(column)) == "number"]
    titled = [column for column in free if has(VALUE, words(table.titles[column]))]
    fractional = [column for column in numeric if not all(map(str.isdigit, table.sample(column)))]
    for columns in (titled, numeric, fractional):
        if len(columns) == 1:
            return columns[0]
    raise InputError(
        f"{table.path} has its tags in {table.label(tag)}; name the column of values with --value-column "
        f"({listed(map(table.name, numeric or free))})"
    )


def _columns_of(time: TimeReader) -> set[int]:
    return {*time.columns, *([time.fraction.column] if time.fraction else [])}
