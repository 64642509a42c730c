"""Steps that a user adds to a simulation, written as `coolant_temperature+=10@2min`."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.units import quantity, seconds

_FORM = re.compile(r"\s*([\w.]+)\s*([-+*]?)=([^@]+)(?:@(.+))?")


class Change(NamedTuple):
    """From `time` on, a value is multiplied by `factor` and has `shift` added."""

    time: float
    name: str
    factor: float
    shift: float

    @classmethod
    def parse(cls, text: str, units: Mapping[str, str]) -> "Change":
        if not (match := _FORM.fullmatch(text)):
            raise InputError("write NAME=VALUE@TIME, or with +=, -= or *= in place of =")
        name, operation, amount, when = match.groups()
        if name not in units:
            raise InputError(unknown("input, parameter or set point", name, units))
        if (time := seconds(when or 0)) < 0:
            raise InputError("the time is before the start")
        value = quantity(amount, "1" if operation == "*" else units[name], difference=bool(operation))
        factor, shift = {"": (0, value), "+": (1, value), "-": (1, -value), "*": (value, 0)}[operation]
        return cls(time, name, factor, shift)


def changed_name(text: str) -> str | None:
    """What the text of a change names; None if it is not written as one."""
    match = _FORM.fullmatch(text)
    return match[1] if match else None


def changed(value: float, names: Collection[str], time: float, changes: Iterable[Change]) -> float:
    for change in changes:
        if change.name in names and change.time <= time:
            value = value * change.factor + change.shift
    return value
