"""The version of the CSV files that the service exports and the offline commands read."""

from collections.abc import Iterable
from pathlib import Path

from softgauge_estimators.errors import InputError

FORMAT_COLUMN = "softgauge.format"
"""No estimate or signal can have this name."""
FORMAT = 1
"""It rises only if an older reader would be misled."""


def check_format(path: Path, cells: Iterable[str]) -> None:
    """`cells` are from the format column."""
    for cell in cells:
        if cell.strip().isdecimal() and int(cell) > FORMAT:
            raise InputError(
                f"{path} has format {int(cell)}, newer than this release's {FORMAT}: upgrade softgauge"
            )
