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

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.integration import STABLE_STEP, Integrator, runge_kutta
from softgauge_estimators.model.kernel import Array, Kernel, flat, is_finite
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.native.decompositions import Factors, divide, factorise
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.base import (
    Tick,
    pack,
    packed_size,
    unpack,
)
from softgauge_estimators.observers.compiled import CompiledObserver
from softgauge_estimators.observers.kalman.transition import (
    SERIES_STEP,
    dynamics,
    exponential,
    squarings_for,
    write_transition,
)
from softgauge_estimators.observers.numerics.formulas import at_point, by_rows, diagonal_matrix, split
from softgauge_estimators.observers.numerics.measurements import Measurements, measurements
from softgauge_estimators.settings import Settings

__all__ = ["ExtendedKalmanFilter", "exponential", "squarings_for"]

_LARGEST_VARIANCE_RATIO = 1e5
"""Of an innovation over its noise, for the fused update."""


class ExtendedKalmanFilter(CompiledObserver[Settings]):
    """Its tuning is the model's: `noise`, `drift` and `initial_sd`."""

    has_covariance = True

    def __init__(self, system: System, settings: Settings, period: float) -> None:
        super().__init__(system, settings, period)
        self._integrator = Integrator(system)
        self.memory_size = packed_size(system)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return pack(belief)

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

    def write(self, writer: Any, memory: Any, tick: Any) -> list[Any]:
        system, before = self.system, unpack(self.system, memory)
        end = self._integrator.write(writer, before.x, tick.held, tick.parameters, tick.dt)
        x = writer.apply(self._integrator.clipped, end)
        Q = writer.apply(self.drift, tick.dt)
        prior = Belief(x, writer.variable(*Q.shape), writer.variable(*before.sensitivity.shape))

        def propagate(F: Matrix, response: Matrix) -> None:
            writer.assign(prior[1:], _propagate(before, x, F, response, Q)[1:])

        write_transition(writer, system, (before.x, x), (tick.held, tick.parameters, tick.dt), propagate)
        return self.write_update(writer, prior, tick)

    def drift(self, dt: Any) -> Any:
        """Symbolic: Q dt."""
        return diagonal_matrix(self.system.drift_variance) * dt

    def write_update(self, writer: Writer, prior: Any, tick: Any) -> list[Matrix]:
        """The results of `write`. It overwrites the prior."""
        system, (x, P, S), read = self.system, prior, measurements(self.system)
        linearise = ca.Function(
            "readings", [system.x, system.u, system.p, system.y], [*read.whitened(), read.innovations, read.R]
        )
        e, H, D, innovations, R = writer.apply(linearise, x, tick.inputs, tick.parameters, tick.measurements)
        HP = H @ P
        spread = writer.matrix(HP @ H.T + np.eye(len(system.measurements)))
        K = divide(writer, HP.T, factorised(writer, spread))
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

    def _fuse(self, memory: Any, tick: Any) -> list[Any]:
        substeps = self._fused_substeps()
        system, clipped, (dt, held, u, y, p) = self.system, self._integrator.clipped, tick
        before = symbolic_belief(system, memory)
        before = before._replace(covariance=ca.triu2symm(ca.triu(before.covariance)))
        squarings = squarings_for(self._reach)
        (slope,) = at_point(system, [system.f], system.x, held, p)
        end, error = runge_kutta(slope, system.x, before.x, dt, substeps)
        jacobian, forcing, rate = at_point(system, dynamics(system), (before.x + clipped(end)) / 2, held, p)
        motion = exponential(jacobian, forcing, dt, squarings, ca.SX.eye(system.size))
        prior = _propagate(before, clipped(end), *motion, self.drift(dt))
        prior = prior._replace(covariance=ca.triu2symm(ca.triu(prior.covariance)))
        read = measurements(system).at(system, prior.x, u, p, y)
        after, variances, variance_ratio = _correct_in_turn(prior, read)
        trusted = (
            (self._integrator.excess(end, error) < 1)
            * (rate * dt <= min(STABLE_STEP * substeps, 2 * SERIES_STEP * 2**squarings))
            * (variance_ratio < _LARGEST_VARIANCE_RATIO)
            * is_finite(ca.sum1(flat(after.x, ca.diag(after.covariance))))
        )
        return [flat(clipped(after.x), *after[1:]), read.innovations, variances, trusted]


def symbolic_belief(system: System, memory: Any) -> Belief:
    """`unpack` for a column of CasADi symbols."""
    n, offsets = system.size, len(system.offsets)
    x, covariance, sensitivity = split(memory, n, n * n, n * offsets)
    return Belief(x, by_rows(covariance, n, n), by_rows(sensitivity, n, offsets))


def factorised(writer: Writer, spread: Any, message: str = "the covariance has lost its meaning") -> Factors:
    """The innovations' covariance, ready to divide by."""
    factors = factorise(writer, spread, positive=True)
    is_lost = writer.flag(lambda d: ca.logic_not(is_finite(ca.sum1(d + 1 / d))), factors.entries.diagonal())
    writer.fail_if(is_lost, DivergenceError, message)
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
