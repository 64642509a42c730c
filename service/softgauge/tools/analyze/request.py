"""From a target and the command line to a study."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from softgauge.config.sensors import SensorConfig
from softgauge.tools.arguments import duration_given, one_sensor, target_files
from softgauge.tools.controllers import controller_files, controller_tables
from softgauge.tools.figures import check_plot
from softgauge.tools.progress import progress_bar
from softgauge_estimators.analysis.study import ModelStudy, study
from softgauge_estimators.control.base import NoLinearLawError
from softgauge_estimators.control.connection import Connection
from softgauge_estimators.control.linearisation import LinearisedLoops, linearised_loops
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model.unit_check import unit_warnings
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
    for name, value in _changed_inputs(system.model, changes).items():
        inputs[:, list(system.model.inputs).index(name)] = value
    length = None if duration is None else _duration(duration, config.period)
    with _unit_slips_told_on_failure(config.model), progress_bar() as progress:
        return study(
            system,
            config.period,
            lambda kind: config.build(kind).observer,
            inputs,
            variables,
            length,
            progress,
        )


def analyze_loops(
    target: str, sensor_name: str | None, references: Sequence[str], changes: Sequence[str], plot: Path | None
) -> dict[str, LinearisedLoops]:
    """By controller. `plot` is only checked, before the work begins."""
    whole, config = one_sensor(target, sensor_name)
    if plot:
        check_plot(plot, [*target_files(whole, [config]), *controller_files(references)])
    constants = {name: each.constant for name, each in config.signals.items() if each.constant is not None}
    inputs = constants | _changed_inputs(config.model, changes)
    found = {}
    refusals = []
    for name, (keys, place) in controller_tables(references, config.controllers, config.name).items():
        try:
            found[name] = linearised_loops(Connection(keys, config.model, config.period, place), inputs)
        except NoLinearLawError as error:
            refusals.append(str(error))
    if not found:
        raise InputError("\n".join(refusals))
    for refusal in refusals:
        print(f"left out {refusal}", file=sys.stderr)
    return found


@contextmanager
def _unit_slips_told_on_failure(model: Model) -> Iterator[None]:
    """A slip is a likely reason why a model cannot be analysed."""
    try:
        yield
    except Exception:
        for warning in unit_warnings(model):
            print(f"warning: {warning}", file=sys.stderr)
        raise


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


def _changed_inputs(model: Model, changes: Sequence[str]) -> dict[str, float]:
    declared = model.inputs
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
