"""A calibration, from runs to fitted numbers.

The cost is minus the log likelihood of the Kalman filter's innovations (the prediction-error method; Ljung,
1999), plus that of the references given the filter's estimates, plus the model's declared uncertainties.
The parameters are fitted without samples, since a sensor has to do without the laboratory too. Then the
filter is given the samples as the sensor will be, and the levels that weigh them are fitted again.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from functools import partial
from statistics import fmean
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from softgauge_estimators.calibration.dead_times import fit_dead_times
from softgauge_estimators.calibration.intervals import certainties
from softgauge_estimators.calibration.problem import Mapper, Problem
from softgauge_estimators.calibration.ranges import covered_ranges
from softgauge_estimators.calibration.results import Calibration, Changes, Fitted, applied, changes_of
from softgauge_estimators.calibration.search import Optimum, minimise
from softgauge_estimators.calibration.segments import Run
from softgauge_estimators.calibration.single_pass import substeps_of
from softgauge_estimators.calibration.uncertainty import JointUncertainty
from softgauge_estimators.calibration.unknowns import choose
from softgauge_estimators.errors import DivergenceError, InputError, OperationError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.tuning import with_prior_sds
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.wiring import signal_units, wired_system

_MEASUREMENTS_SHARE = 0.2
"""When the references lead, all measurements together count for this share of them."""
_TRIAL_ITERATIONS = 8
_MOST_AUTOCORRELATION = 0.5
_DRIFT_STARTS = (-np.inf, 0.0, 1.2, 2.3, 3.5, 4.6, 6.9)
"""Logarithms of factors on the declared drifts."""
_SUSPECT_SD = 5.0
_SUSPECT_AUTOCORRELATION = 0.1
_NOTABLE_MOVE_SD = 2.0
_UNCHANGED_COST = 0.05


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
    system = wired_system(with_prior_sds(first.model), signals)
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

    progress("checking the data", 0)
    continuous = [each for each in chosen if each.kind != "delay"]
    problem = Problem(system, [_screened(run, {}, ()) for run in runs], continuous, mapper)
    try:
        optimum = _weigh_and_fit(problem, progress)
        delays = [each for each in chosen if each.kind == "delay"]
        optimum, dead_times = fit_dead_times(
            problem, optimum, delays, first.period, partial(progress, "fitting dead times")
        )
        if delays or _needs_screening_again(problem, optimum):
            progress("checking the data again", 0)
            changes = changes_of(system, [*_described(problem, optimum)[0], *dead_times])
            problem.screen([_screened(run, changes, own) for run in runs])
            position = np.pad(optimum.position, (0, len(problem.unknowns) - len(optimum.position)))
            is_same = len(position) == len(optimum.position)
            if not is_same or abs(problem.cost(position) - optimum.evaluation.cost) > _UNCHANGED_COST:
                optimum = _continued(optimum, minimise(problem, position, partial(progress, "refining"), 10))
        fitted, covariance = _described(problem, optimum)
        sample_sds = _weigh_samples(problem, optimum, fitted, partial(progress, "weighing the samples"))
    except DivergenceError as error:
        raise OperationError(
            f"the model cannot be run over the data ({error}); mend that formula, or start from better values"
        ) from None
    steps, _, references = problem.counts()
    return Calibration(
        [*fitted, *dead_times],
        changes_of(system, [*fitted, *dead_times]),
        own,
        steps,
        references,
        problem.weight,
        optimum.iterations,
        optimum.converged,
        optimum.evaluation.outliers,
        [each for screening in problem.screenings for each in screening.left_out],
        JointUncertainty.of(system.model, problem.unknowns, optimum.position, covariance, problem.prior),
        covered_ranges(problem),
        sample_sds,
    )


def _needs_screening_again(problem: Problem, optimum: Optimum) -> bool:
    """Whether a calibrated sensor may judge the data otherwise, or would be in another state at a start."""
    found = optimum.evaluation
    moves = np.abs(optimum.position) / np.sqrt(np.abs(np.diag(np.linalg.inv(found.curvature))))
    has_moved = any(moves[[not each.is_level for each in problem.unknowns]] > _NOTABLE_MOVE_SD)
    return bool(
        found.largest_score > _SUSPECT_SD
        or found.autocorrelation > _SUSPECT_AUTOCORRELATION
        or problem.system.model.functions
        or any(each.left_out for each in problem.screenings)
        or any(each.taken_over and (has_moved or not each.fresh) for each, *_ in problem.parts)
    )


def _described(problem: Problem, optimum: Optimum) -> tuple[list[Fitted], Array]:
    """Also the covariance of the positions."""
    found, covariance = certainties(optimum.evaluation, problem.prior, optimum.position)
    labels = [each.label for each in problem.unknowns]
    is_tied = np.count_nonzero(problem.prior, axis=1) > 1
    entries = enumerate(zip(problem.unknowns, optimum.position.tolist(), found, strict=True))
    return [Fitted.of(*entry, labels, is_tied=is_tied[index]) for index, entry in entries], covariance


def _weigh_samples(
    problem: Problem, optimum: Optimum, fitted: list[Fitted], tell: Callable[[float], None]
) -> dict[str, float]:
    """Fit the drifts and the references' noise again, in `fitted` too. Returns the samples' sds.

    So far the noise of a reference has taken in all that the model misses. The part of that which lasts
    belongs to the drifts, where it widens the band and a sample can correct it.
    """
    sampled = problem.feed_samples(optimum.evaluation.outliers)
    drifts = [index for index, each in enumerate(problem.unknowns) if each.kind == "drift"]
    free = [index for index, each in enumerate(problem.unknowns) if each.kind in ("drift", "scatter")]
    is_band_only = drifts and len(free) > len(drifts) and not problem.system.measurements
    if not (sampled or is_band_only) or not free:
        return {}
    if drifts:
        problem.limit_scatters()
    # Far too small a drift has no effect, and so no slope to follow.
    low, high = np.array([each.limits for each in problem.unknowns]).T
    raised = np.isin(np.arange(len(low)), drifts)
    starts = [
        np.where(raised, np.maximum(optimum.position, level), optimum.position) for level in _DRIFT_STARTS
    ]
    start = min((np.clip(each, low, high) for each in starts), key=problem.cost)
    weighed = _described(problem, minimise(problem, start, tell, free=free))[0]
    scatters: dict[str, list[float]] = {}
    for index in free:
        fitted[index] = each = weighed[index]
        if each.unknown.kind == "scatter" and each.unknown.subject in sampled:
            scatters.setdefault(each.unknown.subject, []).append(each.value**2)
    return {name: float(f"{fmean(variances) ** 0.5:.3g}") for name, variances in scatters.items()}


def affordable_steps(sensor: Sensor) -> int:
    """As many steps of a run as can be fitted in well under a minute."""
    system = sensor.system
    operations = 5 * ca.n_nodes(system.f) * substeps_of(sensor) + system.size**3
    return 1000 * int(np.clip(20_000 / operations, 3, 20))


def _weigh_and_fit(problem: Problem, progress: Callable[[str, float], None]) -> Optimum:
    """Give the measurements their full weight only if the model suits them and the references alike.

    Thousands of measurements outvote a few laboratory values. With a model that is right, that is as it
    should be. With one that is not, the filter learns to bend its hidden states until it predicts the next
    reading, and the estimate that it was built for is ruined.
    """
    measured = problem.counts()[1]
    references = problem.reference_worth()
    size = len(problem.unknowns)
    start = np.zeros(size)
    low_weight = max(_MEASUREMENTS_SHARE * references, size) / max(measured, 1)
    if references < max(size, 1) or low_weight > 0.5:
        return minimise(problem, start, partial(progress, "fitting"))
    problem.weight = low_weight
    led = minimise(problem, start, partial(progress, "fitting to the references"))
    tolerated = led.evaluation.reference_cost + special.chdtri(size, 0.01) / 2

    def is_sound(optimum: Optimum) -> bool:
        found = optimum.evaluation
        return bool(found.reference_cost <= tolerated and found.autocorrelation < _MOST_AUTOCORRELATION)

    problem.weight = 1.0
    full = led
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
    sensor = run.sensor
    kind = "ekf" if sensor.system.measurements else "open_loop"
    if not changes and sensor.observer.kind == kind and sensor.variables == tuple(sensor.spec.variables):
        return run
    model = copy.copy(sensor.model)
    model.advice = []
    signals = {name: rules for name, rules in sensor.signals.items() if name in signal_units(model)}
    model, signals = applied(changes, model, signals, own)
    return run._replace(sensor=Sensor(model, kind, period=sensor.period, signals=signals))
