"""What the entries of a quality or status column mean."""

import polars as pl

from softgauge_drivers.historian.names import key
from softgauge_drivers.historian.table import Table, cell
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality

_GOOD_WORDS = ("good", "ok", "valid", "true", "normal", "gut")
_DOUBTFUL_WORDS = ("uncertain", "questionable", "substituted", "doubtful")


class QualityColumn:
    def __init__(self, table: Table, column: int) -> None:
        self.table, self.column = table, column
        self._scheme = "validity" if key(table.titles[column]) in ("validity", "valid") else None

    def meaning(self, text: str) -> Quality:
        word = key(text)
        if (good := self.table.settings.good_quality) is not None:
            return Quality.GOOD if not word or word in map(key, good) else Quality.BAD
        if (code := _code(word)) is None:
            if not word or word.startswith(_GOOD_WORDS):
                return Quality.GOOD
            return Quality.UNCERTAIN if word.startswith(_DOUBTFUL_WORDS) else Quality.BAD
        self._scheme = self._scheme or self._find_scheme(text)
        if self._scheme == "validity":
            return Quality.GOOD if code == 1 else Quality.BAD
        if self._scheme == "OPC UA":
            return {0: Quality.GOOD, 1: Quality.UNCERTAIN}.get(code >> 30, Quality.BAD)
        return {3: Quality.GOOD, 1: Quality.UNCERTAIN, 4: Quality.UNCERTAIN}.get(code >> 6, Quality.BAD)

    def _find_scheme(self, example: str) -> str:
        """0 is good in OPC UA and bad in classic OPC, so the other codes have to tell."""
        title = self.table.titles[self.column]
        for block in self.table.preview():
            texts: pl.Series = cell(block, self.column).unique()
            codes = {code for text in texts if (code := _code(key(text))) is not None}
            scheme = "OPC UA" if max(codes, default=0) >> 30 else "classic OPC" if 192 in codes else None
            if scheme:
                self.table.notes.append(f"{title!r} holds {scheme} quality codes")
                return scheme
        raise InputError(
            f"{self.table.path}: it is not clear whether {example} in {title!r} means good or bad. "
            "List the good entries with --good-quality"
        )


def _code(word: str) -> int | None:
    try:
        return int(word.removesuffix(".0"), 16 if word.startswith("0x") else 10)
    except ValueError:
        return None
