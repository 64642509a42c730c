"""The error budget of a Kalman filter on a course, and how more instruments would change it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.analysis.trajectory import NominalTrajectory
from softgauge_estimators.model.declarations import Declared
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.observers.base import Tick
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter
from softgauge_estimators.observers.numerics.linearization import finite, reading_errors
from softgauge_estimators.settings import Settings

_IMAGINED_ERROR = 0.05
"""The noise and the accuracy of an instrument that the model does not declare, in its state's initial sds."""
_IMAGINED = "imagined_instrument_on_"
_COARSE_STEPS = 256
_PAIRED = 3
"""This many of the best single instruments are tried with every other."""


class Share(NamedTuple):
    source: str
    kind: str
    """input, measurement, parameter, or noise for all that is random."""
    size: float | None
    """The declared error of the source, in its `unit`."""
    unit: str | None
    effect: float
    """On the estimate, when the source is given too high by that much."""
    share: float
    """Of the estimate's variance."""


class Budget(NamedTuple):
    sd: float
    shares: list[Share]


class Addition(NamedTuple):
    instruments: list[str]
    sd: float


def budgets(system: System, course: NominalTrajectory, variables: Sequence[str]) -> list[Budget]:
    """At the end of the course. Each sd is the one that `ekf` would publish there."""
    everything = np.arange(len(system.measurements))[None]
    noise, effects = _errors(system, course, variables, everything, 1)
    model, result = system.model, []
    tables: dict[str, Mapping[str, Declared]] = {
        "input": model.inputs,
        "measurement": model.measurements,
        "parameter": model.parameters,
    }
    for random, offsets in zip(noise[0].tolist(), effects[0].tolist(), strict=True):
        variance = random**2 + sum(each**2 for each in offsets)
        shares = [Share("noise and drift", "noise", None, None, random, random**2 / (variance or 1))]
        for (name, size), effect in zip(system.offsets, offsets, strict=True):
            kind = next(kind for kind, table in tables.items() if name in table)
            shares.append(
                Share(name, kind, size, tables[kind][name].unit, effect, effect**2 / (variance or 1))
            )
        result.append(Budget(variance**0.5, sorted(shares, key=lambda each: -each.share)))
    return result


def candidates(system: System) -> System:
    """The system with every declared instrument, and one on each uncertain state that has none."""
    model = tuned(system.model, measurements={})
    measured = System(model).measured_states
    for index, state in enumerate(system.states):
        if index not in measured and (system.initial_sd[index] or not isinstance(state.initial, float)):
            error = _IMAGINED_ERROR * float(system.scale[index])
            model.measure(state.symbol, name=_IMAGINED + state.name, noise=error, accuracy=error)
    return System(model)


def additions(
    system: System, course: NominalTrajectory, variables: Sequence[str], sds: Sequence[float]
) -> list[list[Addition]]:
    """For each variable, its sd with one or two more instruments, best first. `sds` are the present ones."""
    wide, wired = candidates(system), {each.name for each in system.measurements}
    rows = [row for row, each in enumerate(wide.measurements) if each.name in wired]
    others = [row for row, each in enumerate(wide.measurements) if each.name not in wired]
    doublings = max(0, int(np.log2(len(course.states) / _COARSE_STEPS)))

    def with_more(choices: list[tuple[int, ...]]) -> Array:
        if not choices:
            return np.zeros((0, len(variables)))
        sets = np.array([[*rows, *each] for each in choices], dtype=int)
        noise, effects = _errors(wide, course, variables, sets, 2**doublings)
        totals: Array = np.sqrt(noise**2 + np.sum(effects**2, axis=2))
        return totals

    singles: list[tuple[int, ...]] = [(row,) for row in others]
    alone = with_more(singles)
    best = {others[index] for index in np.argsort(alone, axis=0)[:_PAIRED].ravel()}
    pairs: list[tuple[int, ...]] = [each for each in combinations(others, 2) if best & set(each)]
    # The search takes coarse steps. Its figures are scaled so that they agree with the budget's.
    results = np.vstack([alone, with_more(pairs)]) * sds / np.maximum(with_more([()]), 1e-300)
    names = [
        [wide.measurements[row].name.removeprefix(_IMAGINED) for row in each] for each in singles + pairs
    ]
    return [[Addition(names[i], float(column[i])) for i in np.argsort(column)] for column in results.T]


def _errors(
    system: System, course: NominalTrajectory, variables: Sequence[str], sets: NDArray[np.int_], stride: int
) -> tuple[Array, Array]:
    """For each set of instruments and each variable: the random error's sd, and the effect of each offset."""
    p, size = system.nominal_parameters, system.size
    start = system.start(course.inputs[0], p, np.full(len(system.measurements), np.nan))
    covariance, sensitivity = start.covariance, start.sensitivity
    for transition, response, noise, readings, offsets in _steps(system, course, stride):
        covariance = transition @ covariance @ transition.T + noise
        sensitivity = transition @ sensitivity + response
        readings, offsets = readings[sets], offsets[sets]
        seen = readings @ covariance
        gain = np.linalg.solve(seen @ readings.mT + np.eye(sets.shape[1]), seen).mT
        kept = np.eye(size) - gain @ readings
        covariance = kept @ covariance @ kept.mT + gain @ gain.mT
        sensitivity = kept @ sensitivity - gain @ offsets
    names = [each.name for each in system.published]
    formulas = system.g[[names.index(name) for name in variables]]
    slopes = system.kernel(
        ca.jacobian(formulas, system.x), system.by_offsets(formulas), system.by_input_noise(formulas)
    )
    by_state, by_offset, by_noise = map(finite, slopes.parts(course.states[-1], course.inputs[-1], p))
    variances = np.sum((by_state @ covariance) * by_state, axis=2) + np.sum(by_noise**2, axis=1)
    return np.sqrt(np.abs(variances)), by_state @ sensitivity + by_offset


def _steps(system: System, course: NominalTrajectory, stride: int) -> Iterator[tuple[Array, ...]]:
    """F, B, Q, H and D for `stride` periods at a time, whose readings count as one better reading."""
    kalman = system.shared("ekf", lambda: ExtendedKalmanFilter(system, Settings(), course.period))
    read, p = reading_errors(system), system.nominal_parameters
    step: tuple[Array, ...] = ()
    for end in range(stride, len(course.states), stride):
        if not (step and course.at_rest):
            held = course.inputs[end - stride : end].mean(axis=0)
            tick = Tick(course.period, held, held, np.zeros(0), p)
            transition, responses = kalman.transition(course.states[end - stride], course.states[end], tick)
            response, by_noise = np.hsplit(responses, [len(system.offsets)])
            noise = by_noise @ by_noise.T + np.diag(system.drift_variance * course.period)
            for _ in range(stride.bit_length() - 1):
                noise, response = transition @ noise @ transition.T + noise, transition @ response + response
                transition = transition @ transition
            readings, offsets, sds = read.parts(course.states[end], course.inputs[end], p)
            weights = np.sqrt(stride) / sds
            step = transition, response, noise, finite(readings) * weights, finite(offsets) * weights
        yield step
