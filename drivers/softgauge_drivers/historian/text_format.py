"""Working out how a text file is written: its encoding, and what separates its fields."""

import codecs
import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise, product

import polars as pl

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "cp950", "cp1253", "cp1254", "cp850"]
_RULER = re.compile(r" *([-=]{2,} +)+[-=]{2,} *")
_QUOTED = r'"[^"]*"|'
_STAMP = r"\d+[-/.]\w+[-/.]\d+ +\d+:\d\d\S*(?: [AP]M\b)?|"
_FIELD_PATTERNS = [
    _QUOTED + r"\S+",
    _QUOTED + _STAMP + r"\S+",
    _QUOTED + _STAMP + r"\S+(?: [\[(][^\])]*[\])])?",  # a title and its unit
    _QUOTED + r"\S+(?: \S+)*",  # two spaces or more between fields
]


class SpacedFields:
    """Splits lines at runs of spaces, or at the fixed places that a line of dashes marks."""

    def __init__(self, head: list[str]) -> None:
        ruler = next(filter(_RULER.fullmatch, head), "")
        self._starts = [0, *(dashes.start() for dashes in re.finditer(r"(?<=[-=] ) *[-=]", ruler))]
        lines = pl.Series([line for line in head if line.strip()], dtype=pl.String)
        # The right pattern gives the header as many fields as the rows.
        self._pattern = max(_FIELD_PATTERNS, key=lambda pattern: _agreeing_lines(lines, pattern))

    def split(self, lines: list[str]) -> pl.Series:
        """A list of cells for each line."""
        line = pl.col("line")
        if len(self._starts) > 1:
            lengths = [end - start for start, end in pairwise(self._starts)]
            fields = pl.concat_list(map(line.str.slice, self._starts, [*lengths, None]))
        else:
            fields = line.str.extract_all(self._pattern)
        cells = fields.list.eval(pl.element().str.strip_chars().str.strip_chars('"'))
        return pl.DataFrame({"line": lines}, {"line": pl.String}).select(cells).to_series()


def _agreeing_lines(lines: pl.Series, pattern: str) -> int:
    widths = Counter(lines.str.count_matches(pattern).to_list())
    return max((count for width, count in widths.items() if width > 1), default=0)


def is_binary(start: bytes, separator: str | None) -> bool:
    """Whether single-byte text is unlikely. Runs of NUL do not count: a power cut leaves those in a log."""
    rest = re.sub(rb"\0{2,}", b"", start).replace((separator or "\t").encode(), b"")
    return len(rest) - len(rest.translate(None, bytes([*range(9), *range(14, 26)]))) > len(rest) / 50


def find_encoding(start: bytes, names: Collection[str]) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even = start[:400:2].count(0)
    odd = start[1:400:2].count(0)
    if abs(even - odd) > len(start[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    as_utf8 = start.decode("utf-8", "replace")[:-1]
    if as_utf8.count("\ufffd") * 4 <= len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        return "utf-8"
    # Numbers read the same in every code page, so only the names and units depend on this choice.
    foreign = [name.casefold() for name in names if not name.isascii()]
    for expected, encoding in product([*foreign, "°c", "°f", "℃"], _CODE_PAGES):
        if expected in start[:50_000].decode(encoding, "replace").casefold():
            return encoding
    if not re.search(rb"[\x80-\xff]{3}", start):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b"\n".join(line for line in start.splitlines()[:-1] if not line.isascii())
    guess = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "cp1252"


def find_separator(lines: list[str]) -> str:
    """The first candidate that nearly every row has. A comma may also be a decimal mark, so it comes late."""
    if any(map(_RULER.fullmatch, lines[:20])):
        return " "
    rows = [re.sub(r'"[^"]*"', "x", line) for line in lines if re.search(r"\w", line)]
    rows = [row for row in rows[len(rows) // 2 :] if re.search(r"\d", row)] or rows
    share = Counter({mark: sum(mark in row for row in rows) for mark in "\t;|,"})
    most = max(share.values())
    if most * 3 < len(rows):
        return " "
    titled = [
        mark for mark in share if any(mark in line and not re.search(r"\d\d", line) for line in lines[:50])
    ]
    common = [mark for mark, count in share.items() if count >= 0.8 * most]
    return next((mark for mark in common if mark in titled), common[0])
