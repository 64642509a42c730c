"""How far a model is from its linearisation, after Botero (2010) and Hahn, Edgar and Marquardt (2003).

The model and its linearisation are disturbed alike, in both directions. Steps of the inputs give the
controllability covariance, the sum over time of dx dx'. Errors in the initial state give the observability
covariance, whose entry (i, j) sums dy_i' dy_j for errors in the states i and j. Each measure is
|W - W_linear| / max(|W|, |W_linear|) in the Frobenius norm. States count in their initial sds, readings in
their noise.
"""

from collections.abc import Callable
from itertools import compress, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.analysis.filter_errors import FilterError
from softgauge_estimators.analysis.trajectory import NominalTrajectory
from softgauge_estimators.model.declarations import Input
from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.linearization import Lineariser

MILD = 0.1
STRONG = 0.5
_INPUT_STEP_SHARE = 0.1
_UNCORRECTED_SHARE_OF_RUN = 0.1
"""A filter keeps correcting its error, so for the advice that error is followed only this long."""
_DECIMALS = 4
"""The integration is not more exact than this."""
_ROUNDING_COVARIANCE = 1e-16
_SAMPLES = 32
_MOST_DIRECTIONS = 16
"""A larger model is disturbed in its learned parameters and in states spread evenly over the rest."""


class Nonlinearity(NamedTuple):
    """A measure is 0 for a linear model and about 1 where the linearisation says nothing.

    It is None if there is nothing to disturb or to read, or if a disturbed run has no solution.
    """

    controllability: float | None
    observability: float | None
    """For the errors at the start: the initial sds, or for a measured state what its first reading leaves."""
    running: float | None
    """The observability measure for the errors that a filter still has at the end of the run."""
    near_bounds: list[str]
    """Estimates that end within one sd of a bound."""
    advice: str
    """ekf, ukf or mhe."""


def nonlinearity(system: System, trajectory: NominalTrajectory, history: list[FilterError]) -> Nonlinearity:
    """A filter runs the full model and linearises only its error, so `running` decides the advice."""
    runs = _DisturbedRuns(system, trajectory, trajectory.duration)
    brief_runs = _DisturbedRuns(system, trajectory, _UNCORRECTED_SHARE_OF_RUN * trajectory.duration)
    initial_sds = np.sqrt(np.diag(history[0].covariance))
    measured = list(system.measured_states)
    initial_sds[measured] = history[1].sds[measured]
    final_sds = history[-1].sds
    controllability = _measure(runs.controllability)
    observability = _measure(lambda: runs.observability(initial_sds))
    running = _measure(lambda: brief_runs.observability(final_sds))
    end = trajectory.states[-1]
    is_near = np.minimum(end - system.lower, system.upper - end) < final_sds
    near_bounds = [each.name for each in compress(system.estimated, is_near) if not each.internal]
    if not system.measurements or (running is not None and running < MILD):
        advice = "ekf"
    else:
        advice = "mhe" if running is None or running >= STRONG or near_bounds else "ukf"
    return Nonlinearity(controllability, observability, running, near_bounds, advice)


def _measure(covariances: Callable[[], Array]) -> float | None:
    try:
        actual, linear = covariances()
    except ArithmeticError:
        return None
    size = max(np.linalg.norm(actual), np.linalg.norm(linear))
    return (
        round(float(np.linalg.norm(actual - linear) / size), _DECIMALS)
        if size > _ROUNDING_COVARIANCE
        else 0.0
    )


class _DisturbedRuns:
    """Integrates the nominal run, a disturbed one and the linearised difference as one system.

    They then share every step of the solver, so that on a linear model they agree to rounding.
    """

    def __init__(self, system: System, trajectory: NominalTrajectory, duration: float) -> None:
        self._system = system
        self._start = trajectory.states[0]
        times = _sample_times(system, trajectory, duration)
        rows = np.minimum(np.rint(times / trajectory.period).astype(int), len(trajectory.inputs) - 1)
        self._inputs = np.array(
            [trajectory.inputs[first : max(last, first + 1)].mean(axis=0) for first, last in pairwise(rows)]
        )
        self._weights = np.sqrt(np.diff(times) / times[-1])
        self._noise = Lineariser(system)(self._start, self._inputs[0], system.nominal_parameters).noise
        self._solver, self._differences = _comparison(system, times)

    def controllability(self) -> Array:
        """W and W_linear, from a step up and a step down of each input."""
        system = self._system
        reach = _INPUT_STEP_SHARE * np.array(
            [_usual_size(*each) for each in zip(system.inputs, self._inputs.T, strict=True)]
        )
        low, high = np.array([each.bounds for each in system.inputs]).reshape(-1, 2).T
        steps = _disturbances(reach, self._inputs.min(axis=0) - low, high - self._inputs.max(axis=0))
        states = [self._run(np.zeros(system.size), step)[0] for side in steps for step in side if step.any()]
        if not states:
            raise ArithmeticError("there is no input to move")
        deviations = np.concatenate(states, axis=2)
        covariances: Array = deviations @ deviations.mT
        return covariances

    def observability(self, sds: Array) -> Array:
        """W and W_linear, from starts that are one sd too high and too low."""
        system = self._system
        if not system.measurements:
            raise ArithmeticError("there is nothing to read")
        sds = sds * [not each.internal for each in system.estimated]
        states = np.flatnonzero(sds[: len(system.states)])
        spare = max(_MOST_DIRECTIONS - len(system.drifting), _MOST_DIRECTIONS // 2)
        spread = np.linspace(0, len(states) - 1, min(spare, len(states))).round().astype(int)
        chosen = [*states[spread], *range(len(system.states), system.size)]
        covariances = np.zeros((2, len(chosen), len(chosen)))
        for side in _disturbances(sds, self._start - system.lower, system.upper - self._start):
            readings = [
                self._run(side[index], np.zeros(len(system.inputs)))[1].reshape(2, -1) for index in chosen
            ]
            if readings:
                deviations = np.stack(readings, axis=1)
                covariances += deviations @ deviations.mT
        return covariances

    def _run(self, error: Array, step: Array) -> tuple[Array, Array]:
        """The deviations of the states and of the readings. The axes: actual or linear, variable, time."""
        scale = self._system.scale
        start = np.concatenate([self._start / scale, error / scale, error / scale])
        try:
            solution = self._solver(x0=start, p=step, u=self._inputs.T)["xf"]
        except RuntimeError:
            raise ArithmeticError("a disturbed run has no solution") from None
        states = solution.full()[len(scale) :].reshape(2, len(scale), -1)
        readings = self._differences(solution, self._inputs.T, step).full()
        readings = readings.reshape(2, len(self._noise), len(self._weights)) / self._noise[:, None]
        if not np.isfinite(states.sum() + readings.sum()):
            raise ArithmeticError("a disturbed run has no value")
        is_shown = [not each.internal for each in self._system.estimated]
        return states[:, is_shown] * self._weights, readings * self._weights


def _usual_size(declared: Input, values: Array) -> float:
    """The input's mean size or its span, whichever is smaller and not zero."""
    span = declared.span[1] - declared.span[0] if declared.span else 0.0
    return min(filter(None, (float(np.abs(values).mean()), span)), default=1.0)


def _disturbances(sizes: Array, room_below: Array, room_above: Array) -> tuple[Array, Array]:
    """Up and down, with a row for each variable. None goes more than half way to a bound."""
    up = np.clip(room_above / 2, 0, sizes)
    down = np.clip(room_below / 2, 0, sizes)
    return np.diag(up), -np.diag(down)


def _sample_times(system: System, trajectory: NominalTrajectory, duration: float) -> Array:
    """Closer together at first. An unstable model is followed for one time constant of its growth."""
    start = trajectory.states[0], trajectory.inputs[0], system.nominal_parameters
    growth = np.linalg.eigvals(Lineariser(system)(*start).dynamics).real.max()
    horizon = min(duration, 1 / growth) if growth > 0 else duration
    times: Array = horizon * np.linspace(0, 1, _SAMPLES + 1) ** 2
    return times


def _comparison(system: System, times: Array) -> tuple[Any, Any]:
    """A solver for (nominal x, actual deviation, linear deviation), and the deviations of the readings."""
    nominal, actual, linear = (ca.SX.sym(name, system.size) for name in ("nominal", "actual", "linear"))
    u = system.u
    step = ca.SX.sym("step", len(system.inputs))
    scale = ca.DM(system.scale)
    point = flat(system.x, system.u)

    def at_nominal_and_deviations(formulas: Any) -> list[Any]:
        formulas = ca.substitute(formulas, system.p, ca.SX(system.nominal_parameters))
        tangent = ca.jtimes(formulas, point, flat(linear * scale, step))
        base, slope = ca.substitute([formulas, tangent], [system.x], [nominal * scale])
        disturbed = ca.substitute(formulas, point, flat((nominal + actual) * scale, u + step))
        # At a kink such as sqrt(0) the slope is not finite; the filter takes it for zero too.
        return [base, disturbed - base, ca.if_else(ca.fabs(slope) < np.inf, slope, 0)]

    joint = flat(nominal, actual, linear)
    slopes = flat(*(each / scale for each in at_nominal_and_deviations(system.f)))
    options = {"reltol": 1e-6, "abstol": 1e-6, "disable_internal_warnings": True, "show_eval_warnings": False}
    problem = {"x": joint, "u": u, "p": step, "ode": slopes}
    solver = ca.integrator("disturbed", "cvodes", problem, 0.0, times[1:].tolist(), options)
    differences = flat(*at_nominal_and_deviations(system.h)[1:])
    return solver, ca.Function("readings", [joint, u, step], [differences]).map(len(times) - 1)
