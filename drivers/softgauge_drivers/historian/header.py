"""Finding the header, the units and the first row of data among the first rows of a file."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import zip_longest

from softgauge_drivers.historian.cells import TextRow
from softgauge_drivers.historian.names import closeness, is_plain_unit, is_unit, key, split_unit, words
from softgauge_drivers.historian.spellings import is_value, stamp_spelling
from softgauge_drivers.historian.vocabulary import UNIT, VALUE, has, is_side_title

_TIME_TITLE = re.compile(r"time|date|stamp|zeit|datum|^(t|ts|x_value|seconds|elapsed|tiempo|temps|fecha)$")


def is_time_title(title: str) -> bool:
    return title != "T" and bool(_TIME_TITLE.search(key(split_unit(title)[0])))


def filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, text in enumerate(cells) if text), default=0)


def is_data(row: TextRow) -> bool:
    return any(map(is_value, row.cells))


def is_remark(row: TextRow) -> bool:
    """A line of dashes, or the count that PI DataLink puts below each tag's name."""
    texts = [text for text in row.cells if text]
    is_count = any(re.fullmatch(r"(?i)(number of|anzahl der|nombre de) \w+ ?:", text) for text in texts)
    return is_count or all(re.fullmatch(r":?[-=]{2,}:?", text) for text in texts)


def locate(head: list[TextRow], names: Collection[str]) -> tuple[int | None, int | None]:
    """The positions of the header and of the first row of data."""
    body = [row for row in head if is_data(row)]
    body = body[len(body) // 2 :][-20:]
    if not body:
        return None, None
    # The anchor is a column that tells data from details above the table: time stamps, or else numbers.
    stamps = Counter(i for row in body for i, text in enumerate(row.cells) if stamp_spelling(text))
    values = Counter(i for row in body for i, text in enumerate(row.cells) if is_value(text))
    anchor = (stamps if 2 * max(stamps.values(), default=0) > len(body) else values).most_common(1)[0][0]
    anchored = [anchor < len(row.cells) and is_value(row.cells[anchor]) for row in head]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    fits = [found and len(row.cells) >= width for found, row in zip(anchored, head, strict=True)]
    run = next((index for index in range(len(head)) if all(fits[index : index + 3])), len(head))

    def merit(index: int) -> tuple[int, bool, int, int]:
        texts = {text for text in head[index].cells if text and not is_value(text)}
        found = sum(any(closeness(text, name) for text in head[index].cells) for name in names)
        return found, any(map(is_time_title, texts)), len(texts), -index

    wide_enough = max(min(2, width), min(filled_width(row.cells) for row in body) // 2)
    candidates = [
        index
        for index, row in enumerate(head[:run])
        if not anchored[index]
        and (filled_width(row.cells) >= wide_enough or (len(row.cells) == width and row.cells[0] in names))
        and _is_titles(row, names)
    ]
    if not candidates:
        return None, anchored.index(True)
    header = max(candidates, key=merit)
    below = range(header + 1, len(head))
    # "1" is the one unit that looks like a number.
    starts = (i for i in below if anchored[i] or any(is_value(text) for text in head[i].cells if text != "1"))
    return header, next(starts, None)


def _is_titles(row: TextRow, names: Collection[str]) -> bool:
    values = [text for text in row.cells if is_value(text) and text not in names]
    return all(text.isdigit() for text in values) and (not values or any(map(is_time_title, row.cells)))


def is_caption(row: TextRow, data: list[TextRow]) -> bool:
    """Between spaces, the words of a caption look like titles, but they do not match the columns."""
    return not is_time_title(row.cells[0]) and all(len(row.cells) != len(each.cells) for each in data)


def default_titles(above: list[TextRow], width: int) -> list[str]:
    """For a table without a header: the names that its caption lists in brackets, or else numbers."""
    listed = re.search(r"\(([^()]*)\)$", " ".join(above[-1].cells) if above else "")
    titles = re.findall(r"[^\s,;]+", listed[1]) if listed else []
    return (
        titles if len(set(titles)) == len(titles) == width else [f"column_{n}" for n in range(1, width + 1)]
    )


def with_subtitles(titles: list[str], below: list[str]) -> list[str] | None:
    """Two rows of titles as one, if the lower says "Value" and "Quality" below each tag."""
    if not any(map(VALUE.fullmatch, map(key, below))) or not any(map(is_side_title, below)):
        return None
    tag = ""
    joined = []
    for title, word in zip_longest(titles, below, fillvalue=""):
        tag = title or tag
        joined.append(f"{tag} {word}".strip())
    return joined


def units_above(rows: list[TextRow], width: int) -> list[str]:
    """A row of units over the header, which begins with nothing or with a word such as "Unit"."""
    for first, *others in (row.cells for row in reversed(rows) if len(row.cells) == width):
        if has(UNIT, words(first)) or (not first and any(map(is_plain_unit, others))):
            units = [text if is_unit(text) else "" for text in others]
            if 2 * sum(map(bool, units)) > sum(map(bool, others)):
                return ["", *units]
    return []


def unit_row(above: list[TextRow], below: list[TextRow]) -> list[str]:
    labelled = [row for row in above if row.cells[0] == "Y_Unit_Label"]
    if labelled:
        return ["", *labelled[-1].cells[1:]]
    below = [row for row in below if not row.cells[0].startswith("# ")]
    rows = [[re.sub(r"^[\[(](.*)[\])]$", r"\1", text).strip() for text in row.cells] for row in below]
    if len(rows) == 1:
        return rows[0]
    best = max(rows, key=lambda cells: sum(map(is_unit, cells)), default=[])
    return best if any(map(is_unit, best)) else []
