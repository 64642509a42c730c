"""Which column of values a quality or unit column of a wide table speaks of, by title or position."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from softgauge_drivers.historian.names import bare, stem, words
from softgauge_drivers.historian.vocabulary import is_side_title


class Owner(NamedTuple):
    column: int
    rest: tuple[str, ...]
    """The words of the side column's title that do not name its owner."""


def owners_by_title(titles: list[str], sides: Collection[int], times: Collection[int]) -> dict[int, Owner]:
    """As in "flow_Q" or "Quality of flow". The longest match wins, so "feed flow Q" is not that of "flow"."""
    stems: dict[tuple[str, ...], int] = {}
    for column in sorted(range(len(titles)), key=lambda column: column in sides):
        if column not in times and not (column in sides and is_side_title(titles[column])):
            stems.setdefault(stem(titles[column]), column)
    owners = {}
    for side in sides:
        title = words(titles[side])
        spans = (
            (start, start + size)
            for size in range(len(title) - 1, 0, -1)
            for start in range(len(title) - size + 1)
        )
        for start, end in spans:
            if stems.get(title[start:end], side) != side:
                owners[side] = Owner(stems[title[start:end]], title[:start] + title[end:])
                break
    return owners


def owners_by_position(
    titles: list[str],
    sides: Collection[int],
    kinds: Mapping[int, str],
    values: Collection[int],
    times: Collection[int],
) -> dict[int, Owner]:
    """Where a kind of column recurs between the columns of values, each belongs to its neighbour.

    `kinds` has the side columns that look like a quality or a unit. Others count if every value has one.
    """
    tags = [column for column in range(len(titles)) if column not in kinds and column not in times]
    neighbours: dict[int, int] = {}
    is_pattern = (
        len(values) > 2 or len({bare(titles[column + 1]) for column in values if column + 1 in sides}) == 1
    )
    if is_pattern and len(values) > 1 and all(column + 1 in sides for column in values):
        neighbours = {column + 1: column for column in values}
    for kind in set(kinds.values()) if tags else ():
        alike = sorted(column for column in kinds if kinds[column] == kind)
        if alike[0] < min(values, default=0) and alike[-1] < max(values, default=0):
            beside = {side: min((tag for tag in tags if tag > side), default=side) for side in alike}
        else:
            beside = {side: max((tag for tag in tags if tag < side), default=side) for side in alike}
        if len(set(beside.values())) > 1:
            neighbours |= {side: tag for side, tag in beside.items() if tag != side}
    return {side: Owner(column, words(titles[side])) for side, column in neighbours.items()}
