"""Which columns of a table hold its times."""

import re
from collections.abc import Collection
from itertools import groupby, pairwise

import numpy as np

from softgauge_drivers.historian.header import is_time_title
from softgauge_drivers.historian.names import bare, key, split_unit, stem, words
from softgauge_drivers.historian.spellings import number, stamp_spelling
from softgauge_drivers.historian.table import Table
from softgauge_drivers.historian.times import Fraction, RowCounter, TimeReader, kind_of
from softgauge_drivers.historian.vocabulary import VALUE, has
from softgauge_drivers.historian.wording import listed, quoted
from softgauge_estimators.errors import InputError

_OWN_TIME = re.compile(r"(.+?)[ _.](?:time|timestamp)", re.IGNORECASE)
_COUNTS_PER_SECOND = {
    "s|sec|secs|seconds?|sek|sekunden?": 1.0,
    "ms|msecs?|milli.*": 1e3,
    "us|μs|usecs?|micro.*|mikro.*": 1e6,
    "ns|nsecs?|nano.*": 1e9,
}


def shared_time(table: Table, taken: Collection[int], tag_column: int | None = None) -> TimeReader:
    """The time of whole rows, from columns other than those `taken`."""
    settings = table.settings
    free = [i for i in range(len(table.titles)) if i not in taken]
    kinds = {i: kind_of(table.sample(i)[:40]) for i in free}
    if settings.row_period:
        if settings.time_column:
            raise InputError(f"{table.path}: give --time-column or --row-period, not both")
        for i, kind in kinds.items():
            if kind in ("stamp", "date", "clock") or stem(table.titles[i]) == ("time",):
                table.notes.append(f"the times in {table.label(i)} are not used, because of --row-period")
        return RowCounter(table, settings.row_period)
    if settings.time_column:
        column = table.required_column(settings.time_column)
        table.options_used.add("time_column")
    else:
        column = _time_column(table, {i: kind for i, kind in kinds.items() if i not in table.ignored})
    kind = kind_of(table.sample(column))
    if kind is None:
        example = next(iter(table.sample(column)), "")
        raise InputError(
            f"{table.place(table.first_line)}: cannot read {quoted(example)} in {table.label(column)} "
            "as a time; write dates as 2024-01-31 08:00:00, or choose another column with --time-column"
        )
    columns = [column]
    if kind in ("date", "clock"):
        dates = [i for i in kinds if kinds[i] == "date" or (kinds[i] == "stamp" and all_midnight(table, i))]
        clocks = [i for i in kinds if kinds[i] == "clock"]
        if dates and clocks:
            columns = [column, clocks[0]] if kind == "date" else [dates[0], column]
    endings = _endings(table, columns, [i for i in free if kinds[i] is None and i not in table.ignored])
    counters = [i for i in kinds if kinds[i] == "number" and i not in (*columns, *table.ignored)]
    return TimeReader(table, columns + endings, _fraction(table, columns, counters, tag_column))


def _endings(table: Table, columns: list[int], others: list[int]) -> list[int]:
    """The columns with AM or PM, or with the offset from UTC, that belong at the end of the stamps."""
    stamp = " ".join(table.sample(column)[0] for column in columns)
    endings: list[int] = []
    for pattern in (r"[AP]M", r"[-+]\d\d:\d\d"):
        for column in others:
            texts = table.sample(column)
            is_alike = texts and all(re.fullmatch(pattern, text) for text in texts)
            is_afternoon = "M" in pattern and re.search(
                r"[ T](00|1[3-9]|2\d):", stamp
            )  # then it names a shift
            if (
                is_alike
                and column == max(columns + endings) + 1
                and not is_afternoon
                and stamp_spelling(f"{stamp} {texts[0]}")
            ):
                stamp += f" {texts[0]}"
                endings.append(column)
    return endings


def own_times(table: Table) -> dict[int, tuple[int, str]]:
    """Trend exports give each tag a time column of its own. By column of values: that column, and the tag."""
    titles = table.titles
    if table.settings.time_column or table.settings.row_period:
        return {}
    stamped = [i for i in range(len(titles)) if kind_of(table.sample(i)[:5]) == "stamp"]
    starts = []
    for column, (title, following) in enumerate(pairwise(titles)):
        own = _OWN_TIME.fullmatch(title)
        is_untitled = column in stamped and bool(title) != bool(following) and table.sample(column + 1)
        is_repeated = is_time_title(title) and sum(bare(each) == bare(title) for each in titles) > 1
        is_recurring = is_repeated and (titles.count(title) > 1 or column in stamped)
        if (own and stem(following) == words(own[1])) or is_untitled or is_recurring:
            starts.append(column)
    last = max((i for i in range(len(titles)) if titles[i] or table.sample(i)), default=0)
    groups = [range(start + 1, end) for start, end in pairwise([*starts, last + 1])]
    if not starts or starts[0] > 1 or not all(groups) or (len(groups) == 1 and len(groups[0]) > 1):
        return {}
    found: dict[int, tuple[int, str]] = {}
    for start, group in zip(starts, groups, strict=True):
        found |= {column: (start, titles[column]) for column in group}
        own = _OWN_TIME.fullmatch(titles[start])
        title = titles[start + 1]
        if own and (has(VALUE, words(title)[-1:]) or stem(title) == words(own[1])):
            found[start + 1] = (start, own[1])
        elif not title:
            found[start + 1] = (start, titles[start])
    return found


def _fraction(
    table: Table, columns: list[int], counters: list[int], tag_column: int | None
) -> Fraction | None:
    """A column that completes the stamps, known by its title beside them or by how it counts within one."""
    texts = table.sample(columns[-1])
    if any(re.search(r"[.,]0*[1-9]\d*( ?[A-Za-z]+|[-+][\d:]+)?$", text) for text in texts):
        return None
    has_seconds = kind_of(texts) == "number" or any(re.search(r":\d\d:\d\d", text) for text in texts)
    rows = [row.cells for row in table.rows if len(row.cells) > max([*columns, *counters, tag_column or 0])]
    if tag_column is not None:
        rows.sort(key=lambda cells: cells[tag_column])
    same = [*columns, *([] if tag_column is None else [tag_column])]
    groups = [list(group) for _, group in groupby(rows, lambda cells: [cells[i] for i in same])]
    repeats = len(groups) < len(rows)
    for column in counters:
        title = words(table.titles[column])
        stated = next((n for each, n in _COUNTS_PER_SECOND.items() if has(re.compile(each), title)), None)
        is_beside = title == ("millitm",) or (
            column == max(columns) + 1 and sum(not is_time_title(word) for word in title) == 1
        )
        if not (repeats or (stated and is_beside)):
            continue
        counts = [np.array([number(cells[column], ".") for cells in group], float) for group in groups]
        highest = max(each.max() for each in counts)
        if not all(each.min() >= 0 for each in counts):
            continue
        span = 1 if has_seconds else 60
        # Beside a count of seconds, "ms" may be the same time again.
        if (
            stated
            and is_beside
            and stated * span > max(highest, 1)
            and (repeats or kind_of(texts) != "number")
        ):
            return Fraction(column, stated)
        for per_second in [stated] if stated else (1.0, 1e2, 1e3, 1e6, 1e9):
            if _fills_the_stamps([each / per_second / span for each in counts]):
                return Fraction(column, per_second)
    return None


def _fills_the_stamps(shares: list[np.ndarray]) -> bool:
    """Whether these parts of a stamp's span, a list for each stamp, rise through it as a clock would.

    The numbers of two reactors rise too, but they are the same at every stamp and not evenly spread.
    """
    every = np.concatenate(shares)
    steps = np.concatenate([np.diff(each) for each in shares])
    if (
        not len(steps)
        or every.max() >= 1
        or np.ptp(every) < 0.4
        or not ((steps > 0).all() or (steps < 0).all())
    ):
        return False
    starts_again = [(later[0] - earlier[-1]) * steps[0] < 0 for earlier, later in pairwise(shares)]
    if 2 * len(steps) < len(every) - 2 or 2 * sum(starts_again) < len(starts_again):
        return False
    fullest = max(map(len, shares))
    return len(np.unique(every)) > 2 * fullest or bool(abs(np.median(abs(steps)) * fullest - 1) < 0.3)


def all_midnight(table: Table, column: int) -> bool:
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
        clocks if dated and all(kinds[i] == "date" or all_midnight(table, i) for i in dated) else [],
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
            choice = " or ".join(map(table.label, candidates[:6]))
            raise InputError(f"{table.path}: the time could be in {choice}; choose with --time-column")
    raise InputError(
        f"{table.path} has no time column among {listed(filter(None, titles), 20)}; name it with "
        "--time-column, or give the time from row to row with --row-period"
    )
