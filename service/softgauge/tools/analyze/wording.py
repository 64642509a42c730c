"""Lists, amounts and times as they are written in a sentence."""

from collections.abc import Sequence

LISTED_NAMES = 6
_TIME_UNITS = (("d", 86400), ("h", 3600), ("min", 60))


def listed(names: Sequence[str]) -> str:
    if len(names) > LISTED_NAMES + 1:
        names = [*names[:LISTED_NAMES], f"{len(names) - LISTED_NAMES} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def amount(value: float, unit: str) -> str:
    return f"{value:.3g}" + ("" if unit == "1" else f" {unit}")


def time_text(seconds: float) -> str:
    unit, size = next((each for each in _TIME_UNITS if seconds >= 2 * each[1]), ("s", 1))
    return f"{seconds / size:.3g} {unit}"
