"""Numbers that a device holds as text."""

import re
from math import isfinite

_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)\d*(?:[.,](\d*))?(?:[eE]([-+]?\d{1,2}))?", re.ASCII)
_MAY_GROUP_THOUSANDS = re.compile(r"[-+]?0*[1-9]\d{0,2},\d{3}", re.ASCII)


def parse_number(text: str) -> tuple[float, float]:
    """The number, and the step of its last digit. Raises `ValueError` for anything but one plain number."""
    text = text.partition("\0")[0].strip()
    match = None if _MAY_GROUP_THOUSANDS.fullmatch(text) else _NUMBER.fullmatch(text)
    if not match or not isfinite(value := float(match[0].replace(",", "."))):
        raise ValueError(f"the text {text[:20]!r} is not a number")
    return value, 10.0 ** (int(match[2] or 0) - len(match[1] or ""))
