"""What a table's other columns say about its values: a quality, a unit, nothing, or something unclear."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from softgauge_drivers.historian import vocabulary as known
from softgauge_drivers.historian.names import bare, is_plain_unit, words
from softgauge_drivers.historian.owners import Owner, owners_by_position, owners_by_title
from softgauge_drivers.historian.quality import QualityColumn, understand, word_meaning
from softgauge_drivers.historian.signs import (
    has_a_usual_entry,
    has_good_and_bad,
    holds_codes,
    holds_process_states,
    holds_units,
    is_general,
    is_plainly_quality,
    may_be_quality,
    may_be_unit,
    names_equipment,
)
from softgauge_drivers.historian.survey import Entries, Survey
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.vocabulary import has, names_quality
from softgauge_estimators.readings import Quality


@dataclass
class Roles:
    """The columns that speak of one column of values."""

    qualities: list[QualityColumn] = field(default_factory=list)
    units: list[int] = field(default_factory=list)
    unclear: list[int] = field(default_factory=list)
    """These may be a quality or a key. Reading stops if one varies among the values that count as good."""
    possible_units: list[int] = field(default_factory=list)
    """Reading stops if taking one of these as the unit would change the values."""

    @property
    def applied(self) -> set[int]:
        return {*self.units, *(quality.column for quality in self.qualities)}


class DeclaredRoles:
    """The side columns that options name, each with the column of values that it was given for, if any."""

    def __init__(self, table: Table) -> None:
        self.qualities = _declared(table, "quality_column", table.settings.quality_column)
        self.units = _declared(table, "unit_column", table.settings.unit_column)
        self.columns = self.qualities | self.units


def long_roles(table: Table, survey: Survey, declared: DeclaredRoles) -> Roles:
    """With one value a row, every further column speaks of that value."""
    roles = Roles(units=list(declared.units))
    for column, entries in survey.items():
        title = words(table.titles[column])
        if (
            not has(known.VALUE, title)
            or names_quality(title)
            or has(known.UNIT, title)
            or column in declared.columns
        ):
            _attach(roles, table, declared, column, title, entries, is_long=True)
    roles.units.sort(
        key=lambda column: column in survey and not any(map(is_plain_unit, survey[column].filled))
    )
    return roles


def wide_roles(
    table: Table,
    survey: Survey,
    declared: DeclaredRoles,
    wanted: Collection[int] | None,
    times: Collection[int],
) -> dict[int, Roles]:
    """By column of values. `wanted` are the columns that are read, or None for all."""
    titles = table.titles
    tags = [column for column in range(len(titles)) if column not in times and column not in table.ignored]
    values = [
        column for column in tags if column not in survey and (titles[column] or column in (wanted or ()))
    ]
    sides = {column: entries for column, entries in survey.items() if entries.filled and column not in times}
    kinds = {column: kind for column in sides if (kind := _kind(table, column, sides[column]))}
    owners = owners_by_position(titles, sides, kinds, values, times) | owners_by_title(titles, sides, times)
    for column, owner in declared.columns.items():
        if owner is not None:
            owners[column] = Owner(owner, words(titles[column]))
    roles = {column: Roles() for column in (tags if wanted is None else wanted)}
    of_rows = Roles()
    for column, entries in sides.items():
        title = words(titles[column])
        if column in owners:
            owner, rest = owners[column]
            _attach(roles.get(owner, Roles()), table, declared, column, rest, entries)
        elif column in declared.columns or _speaks_for_rows(column, title, values, wanted or values):
            _attach(of_rows, table, declared, column, title, entries)
        else:
            if may_be_quality(column, title, entries, is_tag=wanted is None) or names_equipment(
                title, entries
            ):
                of_rows.unclear.append(column)
            if may_be_unit(entries):
                of_rows.possible_units.append(column)
    in_words = [
        each for each in of_rows.qualities if each.scheme == "words" and each.column not in declared.columns
    ]
    if len(in_words) > 1:  # as in A, B, Quality, Quality
        of_rows.qualities = [each for each in of_rows.qualities if each not in in_words]
        of_rows.unclear += [each.column for each in in_words]
    for own in roles.values():
        own.qualities += of_rows.qualities
        own.units += of_rows.units
        own.unclear += of_rows.unclear
        own.possible_units += of_rows.possible_units
    return roles


def _declared(table: Table, option: str, texts: Iterable[str]) -> dict[int, int | None]:
    found: dict[int, int | None] = {}
    for text in texts:
        owner, _, name = text.rpartition("=") if table.column(text) is None else ("", "", text)
        if (column := table.column(name.strip())) is not None:
            found[column] = table.required_column(owner.strip()) if owner else None
            table.options_used.add(f"{option} {text}")
    return found


def _attach(
    roles: Roles,
    table: Table,
    declared: DeclaredRoles,
    column: int,
    title: tuple[str, ...],
    entries: Entries,
    *,
    is_long: bool = False,
) -> None:
    """Give a role to a column that is known to speak of the values in question."""
    is_named = names_quality(title) or title in (("q",), ("state",)) or column in declared.qualities
    if column in declared.units or (not is_named and holds_units(title, entries)):
        roles.units += [] if column in roles.units else [column]
        return
    is_label = has(known.LABEL, title) and not is_named and not has_good_and_bad(entries)
    if is_label or (holds_process_states(entries) and not is_long and column not in declared.qualities):
        return
    if quality := understand(column, title, entries, table.settings.good_quality, is_named=is_named):
        roles.qualities.append(quality)
        return
    are_codes = bool(entries.codes) if is_long else holds_codes(entries)
    is_dead_tag = set(map(word_meaning, entries.filled)) == {Quality.BAD} and not is_long
    if (
        is_named
        or are_codes
        or (is_long and has_a_usual_entry(entries))
        or not (entries.has_numbers or is_dead_tag)
    ):
        roles.unclear.append(column)
    if may_be_unit(entries):
        roles.possible_units.append(column)


def _kind(table: Table, column: int, entries: Entries) -> str | None:
    title = words(table.titles[column])
    if any(map(is_plain_unit, entries.filled)) or (has(known.UNIT, title) and is_general(title)):
        return "unit"
    if is_plainly_quality(entries) or (names_quality(title) and is_general(title)):
        return "quality"
    stems = list(map(bare, table.titles))
    repeats = stems.count(stems[column]) > 1 and (
        table.titles.count(table.titles[column]) > 1
        or not entries.has_numbers
        or understand(column, (), entries, None, is_named=False) is not None
    )
    return "quality" if repeats else None


def _speaks_for_rows(column: int, title: tuple[str, ...], values: list[int], wanted: Collection[int]) -> bool:
    """Between two columns of values, a "quality" could be that of the row or of its neighbour."""
    if not title or not is_general(title):
        return False
    if has(known.UNIT, title):
        return len(values) == 1
    is_between = bool(values) and values[0] < column < values[-1]
    return names_quality(title) and (not is_between or list(wanted) == [column - 1])
