"""The extended Kalman filter, with drifting parameters as extra states.

    predict   x <- integral of f        P <- F P F' + G G' + Q dt        S <- F S + B
    update    x <- x + K (y - h)        P <- (I-KH) P (I-KH)' + K R K'   S <- S - K (H S + D)

F is the exponential of the Jacobian at the middle of the step and G carries the inputs' noise. S is the
error per unit of each constant offset; it does not act on the gain (a consider analysis; Tapley, Schutz and
Born, 2004). The update is in Joseph's form, a sum of two positive semi-definite terms, on measurements
divided by their noise, so that no step depends on the units.

A small model runs as one fused CasADi function, whose update is the cheaper P <- P - K H P. A large model
goes through ekf_blas.py. So does a step on which the fused integration is not accurate, or on which a
measurement is so much sharper than its prediction that this difference would lose digits.
"""

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dgesv

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.fast_tuples import maker
from softgauge_estimators.model.integration import STABLE_STEP, Integrator, fastest_rate, runge_kutta
from softgauge_estimators.model.kernel import Array, Kernel, flat
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, pack, packed_size, unpack
from softgauge_estimators.observers.kalman.ekf_blas import BlasStep
from softgauge_estimators.settings import Settings

_LARGEST_FUSED = 10
_MOST_FUSED_SUBSTEPS = 4
_SERIES_STEP = 0.4
"""The largest step times eigenvalue at which four terms of the exponential's series are used."""
_SHARPEST = 1e5
"""The largest variance of an innovation over that of its noise, for the fused update."""
_step = maker(Step)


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
        self._linearise_readings = Kernel([system.x, system.u, system.p, system.y], whitened_readings(system))
        nominal = system.nominal_state, system.nominal_inputs, system.nominal_parameters
        self._reach = (
            1.5 * self._integrator.rate(*nominal) * period
        )  # leaves room for the process to speed up
        small = system.size <= _LARGEST_FUSED and self._reach <= STABLE_STEP * _MOST_FUSED_SUBSTEPS
        self.step_kernel = (self._fuse()) if small else None
        if not small:
            self._blas  # noqa: B018  # built now, so that the first step is as quick as the others
        size, count = packed_size(system), len(system.measurements)
        self._parts = slice(size), slice(size, size + count), slice(size + count, -1)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return pack(belief)

    def step(self, memory: Array, tick: Tick) -> Step:
        if self.step_kernel is not None:
            # Spelled out, since calling the kernel would take longer than its compiled mathematics.
            (before, dt, held, u, y, p), evaluate, result = self.step_kernel.buffers.views
            before[:], dt[0], held[:] = memory, tick.dt, tick.held
            u[:], y[:], p[:] = tick.inputs, tick.measurements, tick.parameters
            evaluate()
            if result.item(-1):
                result, (after, errors, spreads) = result.copy(), self._parts
                return _step((result[after], result[errors], result[spreads], None, None))
        if step := self._blas(memory, tick):
            return step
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
        if not all(np.isfinite(each).all() for each in (jacobian, forcing, rate)):
            # At a kink such as sqrt(0) the slope is infinite; any finite one serves for this step.
            jacobian, forcing, rate = (
                np.nan_to_num(a, posinf=0, neginf=0) for a in (jacobian, forcing, rate)
            )
            rate = np.abs(np.linalg.eigvals(jacobian)).max().reshape(1, 1)
        return exponential(jacobian, forcing, tick.dt, squarings_for(rate[0, 0] * tick.dt), self._identity)

    def update(self, belief: Belief, tick: Tick) -> tuple[Belief, Array, Array]:
        """The belief after the measurements, the innovations and their variances."""
        readings = self._linearise_readings.parts(belief.x, tick.inputs, tick.parameters, tick.measurements)
        (x, covariance, sensitivity), spread = _correct(belief, *readings[:3])
        x = np.minimum(np.maximum(x, self.system.lower), self.system.upper)
        innovations, noise_variance = readings[3][:, 0], readings[4][:, 0]
        return Belief(x, covariance, sensitivity), innovations, spread.diagonal() * noise_variance

    @cached_property
    def _blas(self) -> BlasStep:
        readings, gentle = whitened_readings(self.system, finite=True), self._reach <= STABLE_STEP
        return BlasStep(self._integrator, self._dynamics, readings, _SERIES_STEP, one_substep=gentle)

    def _fuse(self) -> Kernel:
        system, n = self.system, self.system.size
        substeps = min(max(1, math.ceil(self._reach)), _MOST_FUSED_SUBSTEPS)
        squarings = squarings_for(self._reach)
        dt, held, start = ca.SX.sym("dt"), ca.SX.sym("held", system.u.numel()), ca.SX.sym("start", n)
        stored = ca.SX.sym("P", n, n)
        before = Belief(start, ca.triu2symm(ca.triu(stored)), ca.SX.sym("S", n, len(system.offsets)))

        def clipped(x: Any) -> Any:
            return ca.fmin(ca.fmax(x, system.lower), system.upper)

        end, error = runge_kutta(ca.substitute(system.f, system.u, held), system.x, start, dt, substeps)
        middle = [(start + clipped(end)) / 2, held]
        jacobian, forcing, rate = ca.substitute(self._dynamics, [system.x, system.u], middle)
        motion = exponential(jacobian, forcing, dt, squarings, ca.SX.eye(n))
        prior = _propagate(before, clipped(end), *motion, ca.sparsify(ca.DM(self._drift)) * dt)
        prior = prior._replace(covariance=ca.triu2symm(ca.triu(prior.covariance)))
        readings = ca.substitute(_readings(system), [system.x], [prior.x])
        after, variances, sharpness = _correct_in_turn(prior, system.y, *readings)
        # Whatever is not finite in F or H reaches the diagonal of P.
        total = ca.sum1(
            flat(after.x, ca.diag(after.covariance), *forcing.nonzeros(), *readings[2].nonzeros())
        )
        trusted = (
            (self._integrator.excess(end, error) < 1)
            * (rate * dt <= min(STABLE_STEP * substeps, 2 * _SERIES_STEP * 2**squarings))
            * (sharpness < _SHARPEST)
            * (ca.fabs(total) < np.inf)
        )
        return Kernel(
            [flat(start, stored, before.sensitivity), dt, held, system.u, system.y, system.p],
            [clipped(after.x), after.covariance, after.sensitivity, readings[0], variances, trusted],
        )


def _readings(system: System) -> list[Any]:
    """The innovations, H, D and the diagonal of R."""
    innovations = system.y - system.h
    variance = system.noise**2 + ca.sum2(system.by_input_noise(system.h) ** 2)
    return [innovations, ca.jacobian(system.h, system.x), system.by_offsets(-innovations), variance]


def whitened_readings(system: System, *, finite: bool = False) -> list[Any]:
    """The innovations, H and D in units of the noise and zero where missing; the raw innovations; R.

    The `finite` form is quicker, but gives NaN where a missing measurement's formula is not finite.
    """
    innovations, by_state, by_offset, variance = _readings(system)
    present = ca.fabs(system.y) < np.inf

    def whitened(rows: Any) -> Any:
        if finite and rows.numel():
            return ca.diag(present / ca.sqrt(variance)) @ rows
        scaled = [ca.if_else(present[i], rows[i, :] / ca.sqrt(variance[i]), 0) for i in range(rows.size1())]
        return ca.sparsify(ca.vertcat(*scaled)) if scaled and rows.numel() else ca.SX(*rows.shape)

    errors = ca.if_else(present, innovations, 0) if finite and innovations.numel() else innovations
    return [whitened(errors), whitened(by_state), whitened(by_offset), innovations, variance]


def squarings_for(reach: float) -> int:
    return max(0, math.ceil(math.log2(reach / _SERIES_STEP))) if reach > 0 else 0


def exponential(jacobian: Any, forcing: Any, dt: Any, squarings: int, identity: Any) -> tuple[Any, Any]:
    """exp(J dt) and its integral times `forcing`, by scaling and squaring."""
    h = dt / 2**squarings
    step = jacobian * h
    series = identity + step @ (identity / 2 + step @ (identity / 6 + step * (1 / 24)))
    transition, response = identity + series @ step, series @ (forcing * h)
    for _ in range(squarings):
        transition, response = transition @ transition, response + transition @ response
    return transition, response


def _propagate(belief: Belief, x: Any, transition: Any, response: Any, drift: Any) -> Belief:
    offsets = belief.sensitivity.shape[1]
    noise = response[:, offsets:]
    covariance = transition @ belief.covariance @ transition.T + noise @ noise.T + drift
    return Belief(x, covariance, transition @ belief.sensitivity + response[:, :offsets])


def _correct(belief: Belief, innovations: Array, by_state: Array, by_offset: Array) -> tuple[Belief, Array]:
    """The update for measurements of unit noise, and the covariance of their innovations."""
    x, covariance, sensitivity = belief
    seen = by_state @ covariance
    spread = seen @ by_state.T + np.eye(len(seen))
    gain = _solve(spread, seen).T
    kept = np.eye(len(x)) - gain @ by_state
    covariance = kept @ covariance @ kept.T + gain @ gain.T
    sensitivity = sensitivity - gain @ (by_state @ sensitivity + by_offset)
    return Belief(x + gain @ innovations[:, 0], (covariance + covariance.T) / 2, sensitivity), spread


def _correct_in_turn(
    prior: Belief, y: Any, innovations: Any, by_state: Any, by_offset: Any, noise: Any
) -> tuple[Belief, Any, Any]:
    """The symbolic update, a measurement at a time; the innovations' variances; their sum in units of R."""
    (_, covariance, sensitivity), shift, sharpness = prior, ca.SX(prior.x.shape[0], 1), ca.SX(0)
    for row in range(y.numel()):
        slope, present = by_state[row, :], ca.fabs(y[row]) < np.inf
        seen = slope @ covariance
        spread = seen @ slope.T + noise[row]
        gain = seen.T * (present / spread)
        shift += gain * ca.if_else(present, innovations[row] - slope @ shift, 0)
        covariance = ca.triu2symm(ca.triu(covariance - gain @ seen))
        sensitivity = sensitivity - gain @ (slope @ sensitivity + by_offset[row, :])
        sharpness += present * spread / noise[row]
    variances = ca.sum2((by_state @ prior.covariance) * by_state) + noise
    return Belief(prior.x + shift, covariance, sensitivity), variances, sharpness


def _solve(matrix: Array, right: Array) -> Array:
    if not len(matrix):
        return right
    solution: Array
    *_, solution, failed = dgesv(matrix, right)
    if failed:
        raise DivergenceError("the covariance has lost its meaning")
    return solution
