"""Numbers that a device holds as text."""

import re
from math import isfinite

# A comma before exactly three digits may group thousands, so it is not taken for a decimal mark.
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)\d*(?:(?:\.|,(?!\d{3}(?!\d)))(\d*))?(?:[eE]([-+]?\d{1,2}))?", re.ASCII)


def parse_number(text: str) -> tuple[float, float]:
    """The number, and the step of its last digit. Raises `ValueError` for anything but one plain number."""
    match = _NUMBER.fullmatch(text.partition("\0")[0].strip())
    if not match or not isfinite(value := float(match[0].replace(",", "."))):
        raise ValueError(f"the text {text.partition(chr(0))[0][:20]!r} is not a number")
    return value, 10.0 ** (int(match[2] or 0) - len(match[1] or ""))
