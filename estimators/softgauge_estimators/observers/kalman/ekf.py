"""The extended Kalman filter, with drifting parameters as extra states.

    predict   x <- integral of f        P <- F P F' + G G' + Q dt        S <- F S + B
    update    x <- x + K (y - h)        P <- (I-KH) P (I-KH)' + K R K'   S <- S - K (H S + D)

F is the exponential of the Jacobian at the middle of the step and G carries the inputs' noise. S is the
error per unit of each constant offset; it does not act on the gain (a consider analysis; Tapley, Schutz and
Born, 2004). The update is in Joseph's form, on measurements divided by their noise, so that no step depends
on the units.

A small model runs as one fused CasADi function, whose update is the cheaper P <- P - K H P. A large or stiff
model runs as a routine with loops and BLAS. So does a step on which the fused integration is not accurate, or
on which a measurement is so much sharper than its prediction that this difference would lose digits.
"""

# ruff: noqa: N803, N806

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.integration import STABLE_STEP, Integrator, runge_kutta
from softgauge_estimators.model.kernel import Array, Kernel, flat, is_finite
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.routine import Routine
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.base import (
    Observer,
    Step,
    StepLayout,
    Tick,
    pack,
    packed_size,
    tick_arguments,
    unpack,
)
from softgauge_estimators.observers.kalman.transition import (
    SERIES_STEP,
    dynamics,
    exponential,
    squarings_for,
    write_transition,
)
from softgauge_estimators.observers.numerics.linearization import nominal
from softgauge_estimators.observers.numerics.measurements import Measurements, measurements
from softgauge_estimators.settings import Settings

__all__ = ["ExtendedKalmanFilter", "exponential", "squarings_for"]

_LARGEST_FUSED_SIZE = 10
_MOST_FUSED_SUBSTEPS = 4
_RATE_MARGIN = 1.5
"""How much faster than at the nominal point the process may become within the fused step."""
_LARGEST_VARIANCE_RATIO = 1e5
"""Of an innovation over its noise, for the fused update."""


class ExtendedKalmanFilter(Observer[Settings]):
    """Its tuning is the model's: `noise`, `drift` and `initial_sd`."""

    has_covariance = True

    def __init__(self, system: System, settings: Settings, period: float) -> None:
        super().__init__(system, settings, period)
        self._integrator = Integrator(system)
        self._layout = StepLayout(packed_size(system), len(system.measurements))
        self._fused = None
        if system.size <= _LARGEST_FUSED_SIZE:
            reach = _RATE_MARGIN * self._integrator.rate(*nominal(system)) * period
            if reach <= STABLE_STEP * _MOST_FUSED_SUBSTEPS:
                self._fused = self._fuse(reach)
        if type(self).step is ExtendedKalmanFilter.step:
            self.step_kernel = self._fused

    def start(self, belief: Belief, tick: Tick) -> Array:
        return pack(belief)

    def step(self, memory: Array, tick: Tick) -> Step:
        if self._fused is not None:
            # Spelled out, since calling the kernel would take longer than its compiled mathematics.
            (before, dt, held, u, y, p), evaluate, result = self._fused.buffers.views
            before[:], dt[0], held[:] = memory, tick.dt, tick.held
            u[:], y[:], p[:] = tick.inputs, tick.measurements, tick.parameters
            evaluate()
            if result.item(-1):
                return self._layout.step(result.copy())
        return self._layout.step(self._routine(memory, *tick))

    def predict(self, belief: Belief, tick: Tick) -> Belief:
        x = self._integrator.advance(belief.x, tick.held, tick.parameters, tick.dt)
        Q = np.diag(self.system.drift_variance * tick.dt)
        with np.errstate(all="ignore"):
            return _propagate(belief, x, *self.transition(belief.x, x, tick), Q)

    def transition(self, start: Array, end: Array, tick: Tick) -> tuple[Array, Array]:
        """F, and beside each other B and G, for a step from `start` to `end`."""
        with np.errstate(all="ignore"):
            jacobian, forcing, rate = self._dynamics.parts((start + end) / 2, tick.held, tick.parameters)
            squarings = squarings_for(rate.item() * tick.dt)
            return exponential(jacobian, forcing, tick.dt, squarings, np.eye(self.system.size))

    def write(self, writer: Writer, memory: Matrix, tick: Any) -> list[Matrix]:
        """The step as a part of a routine: the memory, the innovations and their variances."""
        system, before = self.system, unpack(self.system, memory)  # type: ignore[arg-type]
        end = self._integrator.write(writer, before.x, tick.held, tick.parameters, tick.dt)
        x = writer.apply(self._integrator.clipped, end)
        Q = writer.apply(self.drift, tick.dt)
        prior = Belief(x, writer.variable(*Q.shape), writer.variable(*before.sensitivity.shape))  # type: ignore[arg-type]

        def propagate(F: Matrix, response: Matrix) -> None:
            writer.assign(prior[1:], _propagate(before, x, F, response, Q)[1:])

        write_transition(writer, system, (before.x, x), (tick.held, tick.parameters, tick.dt), propagate)  # type: ignore[arg-type]
        return self._write_update(writer, prior, tick)

    def drift(self, dt: Any) -> Any:
        """Symbolic: Q dt."""
        return ca.sparsify(ca.diag(ca.DM(self.system.drift_variance))) * dt

    def _write_update(self, writer: Writer, prior: Any, tick: Any) -> list[Matrix]:
        system, (x, P, S), read = self.system, prior, measurements(self.system)
        linearise = ca.Function(
            "readings", [system.x, system.u, system.p, system.y], [*read.whitened(), read.innovations, read.R]
        )
        e, H, D, innovations, R = writer.apply(linearise, x, tick.inputs, tick.parameters, tick.measurements)
        HP = H @ P
        spread = writer.matrix(HP @ H.T + np.eye(len(system.measurements)))
        K = writer.divide(HP.T, factorised(writer, spread))
        # Joseph's form, multiplied out from the inside, costs n^2 a measurement and not n^3.
        P.assign(P - K @ HP)
        P.assign(P + (K - P @ H.T) @ K.T)
        S.assign(S - K @ (H @ S + D))
        x = writer.apply(self._integrator.clipped, x + K @ e)
        variances = writer.apply(ca.times, spread.diagonal(), R)
        return [writer.column(x, P.mirrored(), S), innovations, variances]

    @cached_property
    def _dynamics(self) -> Kernel:
        return self.system.kernel(*dynamics(self.system))

    @cached_property
    def _routine(self) -> Routine:
        writer = Writer()
        (memory,) = writer.arguments(packed_size(self.system))
        return writer.finish(*self.write(writer, memory, tick_arguments(writer, self.system)))

    def _fuse(self, reach: float) -> Kernel:
        system, n, clipped = self.system, self.system.size, self._integrator.clipped
        substeps = min(max(1, math.ceil(reach)), _MOST_FUSED_SUBSTEPS)
        squarings = squarings_for(reach)
        dt, held, start = ca.SX.sym("dt"), ca.SX.sym("held", system.u.numel()), ca.SX.sym("start", n)
        stored = ca.SX.sym("P", n, n)
        before = Belief(start, ca.triu2symm(ca.triu(stored)), ca.SX.sym("S", n, len(system.offsets)))
        end, error = runge_kutta(ca.substitute(system.f, system.u, held), system.x, start, dt, substeps)
        middle = [(start + clipped(end)) / 2, held]
        jacobian, forcing, rate = ca.substitute(dynamics(system), [system.x, system.u], middle)
        motion = exponential(jacobian, forcing, dt, squarings, ca.SX.eye(n))
        prior = _propagate(before, clipped(end), *motion, self.drift(dt))
        prior = prior._replace(covariance=ca.triu2symm(ca.triu(prior.covariance)))
        read = Measurements(*ca.substitute(list(measurements(system)), [system.x], [prior.x]))
        after, variances, variance_ratio = _correct_in_turn(prior, read)
        trusted = (
            (self._integrator.excess(end, error) < 1)
            * (rate * dt <= min(STABLE_STEP * substeps, 2 * SERIES_STEP * 2**squarings))
            * (variance_ratio < _LARGEST_VARIANCE_RATIO)
            * is_finite(ca.sum1(flat(after.x, ca.diag(after.covariance))))
        )
        return Kernel(
            [flat(start, stored, before.sensitivity), dt, held, system.u, system.y, system.p],
            [clipped(after.x), after.covariance, after.sensitivity, read.innovations, variances, trusted],
        )


def factorised(writer: Writer, spread: Any) -> Any:
    """The innovations' covariance, ready to divide by."""
    factors = writer.factorise(spread)
    writer.fail_if(factors.singular, DivergenceError, "the covariance has lost its meaning")
    return factors


def _propagate(belief: Belief, x: Any, F: Any, response: Any, Q: Any) -> Belief:
    offsets = belief.sensitivity.shape[1]
    B, G = response[:, :offsets], response[:, offsets:]
    return Belief(x, F @ belief.covariance @ F.T + G @ G.T + Q, F @ belief.sensitivity + B)


def _correct_in_turn(prior: Belief, read: Measurements) -> tuple[Belief, Any, Any]:
    """The symbolic update, a measurement at a time; the innovations' variances; their sum in units of R."""
    _, P, S = prior
    shift, variance_ratio = ca.SX(prior.x.shape[0], 1), ca.SX(0)
    for row in range(read.R.numel()):
        H, present = read.H[row, :], read.present[row]
        HP = H @ P
        spread = HP @ H.T + read.R[row]
        K = HP.T * (present / spread)
        shift += K * ca.if_else(present, read.innovations[row] - H @ shift, 0)
        P = ca.triu2symm(ca.triu(P - K @ HP))
        S = S - K @ (H @ S + read.D[row, :])
        variance_ratio += present * spread / read.R[row]
    variances = ca.sum2((read.H @ prior.covariance) * read.H) + read.R
    return Belief(prior.x + shift, P, S), variances, variance_ratio
