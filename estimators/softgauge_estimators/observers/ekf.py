"""The extended Kalman filter, with drifting parameters as extra states.

    predict   x <- integral of f        P <- F P F' + G G' + Q dt        S <- F S + B
    update    x <- x + K (y - h)        P <- (I-KH) P (I-KH)' + K R K'   S <- S - K (H S + D)

F is the exponential of the Jacobian at the middle of the step and G carries the inputs' noise. S is the
error per unit of each constant offset; it does not act on the gain (a consider analysis; Tapley, Schutz and
Born, 2004). The update is in Joseph's form, a sum of two positive semi-definite terms, on measurements
divided by their noise, so that no step depends on the units.

The algebra is written once, for NumPy arrays and for CasADi symbols. A small model runs as one fused CasADi
function; a large one, or a step on which the fused integration is not accurate, runs through BLAS.
"""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dgesv

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.integration import STABLE_STEP, Integrator, fastest_rate, runge_kutta
from softgauge_estimators.model.kernel import Array, Kernel, flat
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, pack, unpack
from softgauge_estimators.settings import Settings

_LARGEST_FUSED = 10
_MOST_FUSED_SUBSTEPS = 4
_SERIES_STEP = 0.4
"""The largest step times eigenvalue at which four terms of the exponential's series are used."""


class ExtendedKalmanFilter(Observer[Settings]):
    """Its tuning is the model's: `noise`, `drift` and `initial_sd`."""

    has_covariance = True

    def __init__(self, system: System, settings: Settings, period: float) -> None:
        super().__init__(system, settings, period)
        self._integrator = Integrator(system)
        self._identity = np.eye(system.size)
        self._drift = np.diag(system.drift_variance)
        jacobian = ca.jacobian(system.f, system.x)
        forcing = ca.horzcat(system.by_offsets(system.f), system.by_input_noise(system.f))
        self._dynamics = [jacobian, forcing, fastest_rate(jacobian)]
        self._linearise_dynamics = system.kernel(*self._dynamics)
        self._readings = _whitened_readings(system)
        self._linearise_readings = Kernel([system.x, system.u, system.p, system.y], self._readings)
        self._fused = self._fuse() if system.size <= _LARGEST_FUSED else None

    def start(self, belief: Belief, tick: Tick) -> Array:
        return pack(belief)

    def step(self, memory: Array, tick: Tick) -> Step:
        if self._fused is not None:
            result = self._fused(memory, *tick)
            if result[-1]:
                middle = len(memory) + len(tick.measurements)
                return Step(result[: len(memory)], result[len(memory) : middle], result[middle:-1])
        belief, innovations, variances = self.update(self.predict(unpack(self.system, memory), tick), tick)
        return Step(pack(belief), innovations, variances)

    def predict(self, belief: Belief, tick: Tick) -> Belief:
        x = self._integrator.advance(belief.x, tick.held, tick.parameters, tick.dt)
        return _propagate(belief, x, *self.transition(belief.x, x, tick), self._drift * tick.dt)

    def transition(self, start: Array, end: Array, tick: Tick) -> tuple[Array, Array]:
        """F, and beside each other B and G, for a step from `start` to `end`."""
        jacobian, forcing, rate = self._linearise_dynamics.parts(
            (start + end) / 2, tick.held, tick.parameters
        )
        if not math.isfinite(rate[0, 0] + jacobian.sum() + forcing.sum()):
            # At a kink such as sqrt(0) the slope is infinite; any finite one serves for this step.
            jacobian, forcing, rate = (
                np.nan_to_num(a, posinf=0, neginf=0) for a in (jacobian, forcing, rate)
            )
            rate = np.abs(np.linalg.eigvals(jacobian)).max().reshape(1, 1)
        return _exponential(jacobian, forcing, tick.dt, _squarings(rate[0, 0] * tick.dt), self._identity)

    def update(self, belief: Belief, tick: Tick) -> tuple[Belief, Array, Array]:
        """The belief after the measurements, the innovations and their variances."""
        readings = self._linearise_readings.parts(belief.x, tick.inputs, tick.parameters, tick.measurements)
        (x, covariance, sensitivity), spread = _correct(belief, readings[:3], np.eye, _solve)
        x = np.minimum(np.maximum(x, self.system.lower), self.system.upper)
        innovations, noise_variance = readings[3][:, 0], readings[4][:, 0]
        return Belief(x, covariance, sensitivity), innovations, spread.diagonal() * noise_variance

    def _fuse(self) -> Kernel | None:
        system, n = self.system, self.system.size
        nominal_rate = self._integrator.rate(
            system.nominal_state, system.nominal_inputs, system.nominal_parameters
        )
        reach = 1.5 * nominal_rate * self.period  # leaves room for the process to speed up
        if not reach <= STABLE_STEP * _MOST_FUSED_SUBSTEPS:
            return None
        substeps, squarings = max(1, math.ceil(reach)), _squarings(reach)
        substeps = min(substeps, _MOST_FUSED_SUBSTEPS)
        dt, held, start = ca.SX.sym("dt"), ca.SX.sym("held", system.u.numel()), ca.SX.sym("start", n)
        stored = ca.SX.sym("P", n, n)
        before = Belief(start, ca.triu2symm(ca.triu(stored)), ca.SX.sym("S", n, len(system.offsets)))

        def clipped(x: Any) -> Any:
            return ca.fmin(ca.fmax(x, system.lower), system.upper)

        end, error = runge_kutta(ca.substitute(system.f, system.u, held), system.x, start, dt, substeps)
        middle = [(start + clipped(end)) / 2, held]
        jacobian, forcing, rate = ca.substitute(self._dynamics, [system.x, system.u], middle)
        motion = _exponential(jacobian, forcing, dt, squarings, ca.SX.eye(n))
        prior = _propagate(before, clipped(end), *motion, ca.sparsify(ca.DM(self._drift)) * dt)
        prior = prior._replace(covariance=ca.triu2symm(ca.triu(prior.covariance)))
        readings = ca.substitute(self._readings, [system.x], [prior.x])
        after, spread = _correct(prior, readings[:3], ca.SX.eye, _solve_symbolic)
        covariance = ca.triu2symm(ca.triu(after.covariance))
        trusted = ca.logic_and(
            ca.logic_and(self._integrator.excess(end, error) < 1, ca.fabs(ca.sum1(flat(*after))) < np.inf),
            rate * dt <= min(STABLE_STEP * substeps, 2 * _SERIES_STEP * 2**squarings),
        )
        return Kernel(
            [flat(start, stored, before.sensitivity), dt, held, system.u, system.y, system.p],
            [
                clipped(after.x),
                covariance,
                after.sensitivity,
                readings[3],
                _diagonal(spread) * readings[4],
                trusted,
            ],
        )


def _whitened_readings(system: System) -> list[Any]:
    """The innovations, H and D in units of the noise and zero where missing; the raw innovations; R."""
    innovations = system.y - system.h
    variance = system.noise**2 + ca.sum2(system.by_input_noise(system.h) ** 2)
    present = ca.fabs(system.y) < np.inf

    def whitened(rows: Any) -> Any:
        scaled = [ca.if_else(present[i], rows[i, :] / ca.sqrt(variance[i]), 0) for i in range(rows.size1())]
        return ca.sparsify(ca.vertcat(*scaled)) if scaled and rows.numel() else ca.SX(*rows.shape)

    by_state, by_offset = ca.jacobian(system.h, system.x), system.by_offsets(-innovations)
    return [whitened(innovations), whitened(by_state), whitened(by_offset), innovations, variance]


def _squarings(reach: float) -> int:
    return max(0, math.ceil(math.log2(reach / _SERIES_STEP))) if reach > 0 else 0


def _exponential(jacobian: Any, forcing: Any, dt: Any, squarings: int, identity: Any) -> tuple[Any, Any]:
    """exp(J dt) and its integral times `forcing`, by scaling and squaring."""
    h = dt / 2**squarings
    step = jacobian * h
    series = identity + (step / 2) @ (identity + (step / 3) @ (identity + step / 4))
    transition, response = identity + step @ series, series @ (forcing * h)
    for _ in range(squarings):
        transition, response = transition @ transition, response + transition @ response
    return transition, response


def _propagate(belief: Belief, x: Any, transition: Any, response: Any, drift: Any) -> Belief:
    offsets = belief.sensitivity.shape[1]
    noise = response[:, offsets:]
    covariance = transition @ belief.covariance @ transition.T + noise @ noise.T + drift
    return Belief(x, covariance, transition @ belief.sensitivity + response[:, :offsets])


def _correct(
    belief: Belief, readings: list[Any], eye: Callable[[int], Any], solve: Any
) -> tuple[Belief, Any]:
    """The update for measurements of unit noise, and the covariance of their innovations."""
    (x, covariance, sensitivity), (innovations, by_state, by_offset) = belief, readings
    seen = by_state @ covariance
    spread = seen @ by_state.T + eye(by_state.shape[0])
    gain = solve(spread, seen).T
    kept = eye(x.shape[0]) - gain @ by_state
    covariance = kept @ covariance @ kept.T + gain @ gain.T
    if isinstance(covariance, np.ndarray):
        covariance, innovations = (covariance + covariance.T) / 2, innovations[:, 0]
    return Belief(
        x + gain @ innovations, covariance, sensitivity - gain @ (by_state @ sensitivity + by_offset)
    ), spread


def _solve(matrix: Array, right: Array) -> Array:
    if not len(matrix):
        return right
    solution: Array
    *_, solution, failed = dgesv(matrix, right)
    if failed:
        raise DivergenceError("the covariance has lost its meaning")
    return solution


def _solve_symbolic(matrix: Any, right: Any) -> Any:
    if not matrix.numel():
        return right
    return ca.ldl_solve(right, *ca.ldl(ca.triu2symm(ca.triu(matrix)), False))


def _diagonal(matrix: Any) -> Any:
    return flat(*(matrix[i, i] for i in range(matrix.size1())))
