"""Aligned columns of plain text, which never wrap or shorten a number and can be pasted anywhere."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest


def table(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """Numbers get four digits, and None a dash."""
    lines = [header, *([cell_text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip_longest(*lines, fillvalue="")]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def cell_text(value: str | float | None) -> str:
    if value is None or isinstance(value, str):
        return "-" if value is None else value
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
