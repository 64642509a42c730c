"""A calibration, from runs to fitted numbers.

The cost is minus the log likelihood of the Kalman filter's innovations (the prediction-error method; Ljung,
1999), plus that of the references given the filter's estimates, plus the model's declared uncertainties.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import stats

from softgauge_estimators.calibration.intervals import certainties
from softgauge_estimators.calibration.problem import Mapper, Problem
from softgauge_estimators.calibration.results import Calibration, Changes, Fitted, applied, changes_of
from softgauge_estimators.calibration.search import Optimum, minimise
from softgauge_estimators.calibration.segments import Run
from softgauge_estimators.calibration.unknowns import choose
from softgauge_estimators.errors import DivergenceError, InputError, OperationError
from softgauge_estimators.model.integration import STABLE_STEP, Integrator
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.wiring import signal_units, wired_system

_NO_CHANGES: Changes = {"parameters": {}, "states": {}, "inputs": {}, "measurements": {}}
_MEASUREMENTS_SHARE = 0.2
"""When the references lead, all measurements together count for this share of them."""
_TRIAL_ITERATIONS = 8
_MOST_AUTOCORRELATION = 0.5


def _one_by_one(work: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
    return [work(job) for job in jobs]


def calibrate(
    runs: Sequence[Run],
    fit: Sequence[str] = (),
    per_run: Sequence[str] = (),
    *,
    given: Collection[str] = (),
    mapper: Mapper = _one_by_one,
    progress: Callable[[str, float], None] = lambda stage, fraction: None,
) -> Calibration:
    """Fit what `fit` names to all runs together, and what `per_run` names to each run.

    `given` are the states and parameters whose values come with the runs.
    """
    first = runs[0].sensor
    signals = {name: rules for run in runs for name, rules in run.sensor.signals.items()}
    system = wired_system(first.model, signals)
    read = [name for name in signals if name in first.model.parameters]
    differing = [
        name
        for name, each in first.model.parameters.items()
        if name in read or any(run.sensor.model.parameters[name].value != each.value for run in runs)
    ]
    chosen = choose(system, fit, per_run, [*given, *differing])
    if clash := [e.name for e in chosen if e.kind == "value" and not e.per_run and e.name in differing]:
        raise InputError(f"{clash[0]} is not the same in all runs, so it can only be fitted for each run")

    shared = [each.name for each in chosen if not each.per_run]
    own = [name for name in dict.fromkeys([*given, *differing]) if name not in shared]

    def described(optimum: Optimum) -> list[Fitted]:
        found = certainties(optimum.evaluation, problem.prior, optimum.position)
        labels = [each.label for each in problem.unknowns]
        entries = zip(problem.unknowns, optimum.position.tolist(), found, strict=True)
        return [Fitted.of(*entry, labels) for entry in entries]

    progress("checking the data", 0)
    problem = Problem(system, [_screened(run, _NO_CHANGES, ()) for run in runs], chosen, mapper)
    try:
        optimum = _weigh_and_fit(problem, progress)
        # Spikes, and where to resume after a break, were judged by a sensor that was not yet calibrated.
        progress("checking the data again", 0)
        changes = changes_of(system, described(optimum))
        if problem.screen([_screened(run, changes, own) for run in runs]):
            position = np.pad(optimum.position, (0, len(problem.unknowns) - len(optimum.position)))
            optimum = _continued(optimum, minimise(problem, position, partial(progress, "refining"), 10))
    except DivergenceError as error:
        raise OperationError(
            f"the model cannot be run over the data ({error}); replay it to see where, and start from better "
            "values"
        ) from None
    fitted, (steps, _, references) = described(optimum), problem.counts()
    return Calibration(
        fitted,
        changes_of(system, fitted),
        own,
        steps,
        references,
        problem.weight,
        optimum.iterations,
        optimum.converged,
        optimum.evaluation.outliers,
    )


def affordable_steps(sensor: Sensor) -> int:
    """As many steps of a run as can be fitted in a minute or two."""
    system = sensor.system
    rate = Integrator(system).rate(system.nominal_state, system.nominal_inputs, system.nominal_parameters)
    substeps = min(1 + np.nan_to_num(rate) * sensor.period / STABLE_STEP, 64)
    operations = 5 * ca.n_nodes(system.f) * substeps + system.size**3
    return 1000 * int(np.clip(20_000 / operations, 3, 20))


def _weigh_and_fit(problem: Problem, progress: Callable[[str, float], None]) -> Optimum:
    """Give the measurements their full weight only if the model suits them and the references alike.

    Thousands of measurements outvote a few laboratory values. With a model that is right, that is as it
    should be. With one that is not, the filter learns to bend its hidden states until it predicts the next
    reading, and the estimate that it was built for is ruined.
    """
    measured, references, size = problem.counts()[1], problem.reference_worth(), len(problem.unknowns)
    start, low_weight = np.zeros(size), max(_MEASUREMENTS_SHARE * references, size) / max(measured, 1)
    if references < size or low_weight > 0.5:
        return minimise(problem, start, partial(progress, "fitting"))
    problem.weight = low_weight
    led = minimise(problem, start, partial(progress, "fitting to the references"))
    tolerated = led.evaluation.reference_cost + stats.chi2.ppf(0.99, size) / 2

    def is_sound(optimum: Optimum) -> bool:
        found = optimum.evaluation
        return bool(found.reference_cost <= tolerated and found.autocorrelation < _MOST_AUTOCORRELATION)

    problem.weight, full = 1.0, led
    for most in (_TRIAL_ITERATIONS, 30) if is_sound(led) else ():
        full = _continued(full, minimise(problem, full.position, partial(progress, "fitting"), most))
        if not is_sound(full):
            break
        if full.converged:
            return full
    problem.weight = low_weight
    return led


def _continued(earlier: Optimum, later: Optimum) -> Optimum:
    return later._replace(iterations=earlier.iterations + later.iterations)


def _screened(run: Run, changes: Changes, own: Collection[str]) -> Run:
    """With a plain Kalman filter to judge the data, whatever estimator and advisors the sensor has."""
    sensor, model = run.sensor, copy.copy(run.sensor.model)
    model.advice = []
    signals = {name: rules for name, rules in sensor.signals.items() if name in signal_units(model)}
    model, signals = applied(changes, model, signals, own)
    kind = "ekf" if sensor.system.measurements else "open_loop"
    return run._replace(sensor=Sensor(model, kind, period=sensor.period, signals=signals))
