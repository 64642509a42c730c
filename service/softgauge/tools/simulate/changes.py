"""The `--change` options, checked against the simulated process."""

from collections.abc import Mapping, Sequence

from softgauge_estimators.control.changes import Change, changed
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Declared, Input
from softgauge_estimators.model.language import Model


def changeable_units(truth: Model) -> dict[str, str]:
    """The inputs and parameters that a change can name."""
    declared: dict[str, Declared] = {**truth.inputs, **truth.parameters}
    return {name: each.unit for name, each in declared.items() if not each.internal}


def parse_changes(texts: Sequence[str], units: Mapping[str, str], truth: Model, end: float) -> list[Change]:
    """Earliest first. `end` is the time at which the run stops."""
    changes: list[Change] = []
    for text in texts:
        try:
            change = Change.parse(text, units)
            if change.time > end:
                raise InputError(f"the run ends before that, at {end:g} s; see --duration")
            changes = sorted([*changes, change], key=lambda each: each.time)
            _check_bounds(change, changes, truth)
        except InputError as error:
            raise InputError(f"--change {text}: {error}") from None
    return changes


def _check_bounds(change: Change, changes: Sequence[Change], truth: Model) -> None:
    if declared := truth.inputs.get(change.name) or truth.parameters.get(change.name):
        usual = declared.nominal if isinstance(declared, Input) else declared.value
        value = changed(usual, [change.name], change.time, changes)
        low, high = declared.bounds
        if not low <= value <= high:
            raise InputError(f"{value:g} {declared.unit} is outside the model's {low:g} to {high:g}")
