"""From a target and the command line to a study."""

from collections.abc import Sequence

import numpy as np

from softgauge.config.sensors import SensorConfig
from softgauge.tools.arguments import duration_given, one_sensor
from softgauge.tools.progress import progress_bar
from softgauge_estimators.analysis.study import ModelStudy, study
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import unknown
from softgauge_estimators.units import quantity

_MOST_PERIODS = 200_000


def analyze(
    target: str,
    sensor_name: str | None,
    variables: Sequence[str],
    changes: Sequence[str],
    duration: str | None,
) -> ModelStudy:
    _, config = one_sensor(target, sensor_name)
    system = config.build().system
    inputs = _usual_inputs(config, system)
    for name, value in _changed_inputs(system, changes).items():
        inputs[:, list(system.model.inputs).index(name)] = value
    length = None if duration is None else _duration(duration, config.period)
    with progress_bar() as progress:
        return study(
            system,
            config.period,
            lambda kind: config.build(kind).observer,
            inputs,
            variables,
            length,
            progress,
        )


def _usual_inputs(config: SensorConfig, system: System) -> Array:
    """The nominal inputs and configured constants; for a built-in batch, those of its first scenario."""
    inputs = system.nominal_inputs[None].copy()
    if config.plant and system.model.batch:
        rows = list(config.plant.simulator().run())
        logged = np.array(
            [[row.signals.get(each.name, each.nominal) for each in system.inputs] for row in rows]
        )
        times = [row.time for row in rows]
        inputs = logged[np.searchsorted(times, np.arange(0, times[-1] + 1e-9, config.period), "right") - 1]
    for index, each in enumerate(system.inputs):
        if each.name in config.signals and (constant := config.signals[each.name].constant) is not None:
            inputs[:, index] = constant
    return inputs


def _changed_inputs(system: System, changes: Sequence[str]) -> dict[str, float]:
    declared = system.model.inputs
    values = {}
    for change in changes:
        name, equals, text = (part.strip() for part in change.partition("="))
        try:
            if not equals:
                raise InputError("write it as INPUT=VALUE")
            if name not in declared:
                raise InputError(unknown("input", name, declared))
            values[name] = quantity(text, declared[name].unit)
            low, high = declared[name].bounds
            if not low <= values[name] <= high:
                raise InputError(
                    f"it is outside the input's bounds, {low:g} to {high:g} {declared[name].unit}"
                )
        except InputError as error:
            raise InputError(f"--at {change}: {error}") from None
    return values


def _duration(text: str, period: float) -> float:
    length = duration_given(text)
    if not 10 * period <= length <= _MOST_PERIODS * period:
        raise InputError(f"--duration: must be from 10 to {_MOST_PERIODS} periods of {period:g} s")
    return length
