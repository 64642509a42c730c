"""The unscented Kalman filter, in a form that needs no Cholesky factorisation.

Each pair of sigma points gives a slope and a curvature (Nørgaard, Poulsen and Ravn, 2000), and every
covariance is a sum of their squares. The points come from an eigendecomposition, which exists for any
symmetric matrix. A pair that would cross a bound is drawn in on both sides, so the mean is not pushed away.
"""

# ruff: noqa: N803, N806

from typing import Annotated, Any

import casadi as ca
import numpy as np
from pydantic import Field

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array, is_finite
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.native.decompositions import divide
from softgauge_estimators.native.matrices import Matrix
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.base import Step, Tick, pack, packed_size, unpack
from softgauge_estimators.observers.compiled import CompiledObserver
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter, factorised
from softgauge_estimators.observers.kalman.transition import write_transition
from softgauge_estimators.observers.numerics.formulas import at_point, where
from softgauge_estimators.observers.numerics.measurements import measurements
from softgauge_estimators.observers.numerics.vectorized import write_root
from softgauge_estimators.settings import Settings

_GAUSSIAN_BETA = 2.0
_LEAST_DISTANCE_SD = 1e-3
"""Of a pair from the mean. On a bound one of its points is that little way outside."""
_LARGEST_QUICK_SIZE = 12


class UnscentedSettings(Settings):
    spread: Annotated[float, Field(ge=0.01, le=10)] = 3**0.5
    """How many sds the sigma points lie from the mean."""


class UnscentedKalmanFilter(CompiledObserver[UnscentedSettings]):
    settings_type = UnscentedSettings
    has_covariance = True

    def __init__(self, system: System, settings: UnscentedSettings, period: float) -> None:
        super().__init__(system, settings, period)
        self.is_slow = system.size > _LARGEST_QUICK_SIZE
        self.memory_size = packed_size(system)
        self._kalman = ExtendedKalmanFilter(system, Settings(), period)
        self._integrator = Integrator(system)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return pack(belief)

    def write(self, writer: Any, memory: Any, tick: Any) -> list[Any]:
        belief = unpack(self.system, memory)
        with writer.when(writer.flag(lambda dt: dt, tick.dt)):
            writer.assign(belief, self._write_prediction(writer, belief, tick))
        if ca.depends_on(measurements(self.system).H, self.system.x):
            return self._write_update(writer, belief, tick)
        return self._kalman.write_update(writer, belief, tick)  # the same for linear measurements

    def _general_step(self, memory: Array, tick: Tick) -> Step:
        try:
            return super()._general_step(memory, tick)
        except DivergenceError:
            # The equations fail at a sigma point, such as under a root. They may well hold at the mean.
            return self._kalman.step(memory, tick)

    def _can_fuse(self) -> bool:
        return False  # an eigendecomposition needs a loop

    def _write_prediction(self, writer: Writer, belief: Any, tick: Any) -> list[Matrix]:
        system, offsets = self.system, len(self.system.offsets)
        points, _, distances = self._sigma_points(writer, belief)
        ends = self._integrator.write(writer, points, tick.held, tick.parameters, tick.dt)
        mean, slopes, curvature = self._moments(writer, ends, distances)
        x = writer.apply(self._integrator.clipped, mean)
        Q = writer.apply(self._kalman.drift, tick.dt)
        P, S = (writer.variable(*each.shape) for each in belief[1:])

        def propagate(F: Matrix, response: Matrix) -> None:
            B, G = response[:, :offsets], response[:, offsets:]
            P.assign(slopes @ slopes.T + curvature + G @ G.T + Q)
            S.assign(F @ belief.sensitivity + B)

        write_transition(writer, system, (belief.x, x), (tick.held, tick.parameters, tick.dt), propagate)
        return [x, P, S]

    def _write_update(self, writer: Writer, belief: Any, tick: Any) -> list[Matrix]:
        system, read, (x, _, S) = self.system, measurements(self.system), belief
        points, root, distances = self._sigma_points(writer, belief)
        at_mean = [*read.whitened(), read.innovations, read.present, system.h, ca.sqrt(read.R)]
        e, H, D, innovations, present, centre, noise = writer.apply(
            lambda *point: at_point(system, at_mean, *point),
            x,
            tick.inputs,
            tick.parameters,
            tick.measurements,
        )

        def whitened(x: Any, u: Any, p: Any, present: Any, centre: Any, noise: Any) -> Any:
            return where(present, (at_point(system, [system.h], x, u, p)[0] - centre) / noise, 0)

        images = writer.apply(whitened, points, tick.inputs, tick.parameters, present, centre, noise)
        shift, slopes, curvature = self._moments(writer, images, distances)
        is_undefined = writer.flag(lambda shift: ca.logic_not(is_finite(ca.sum1(shift))), shift)
        writer.fail_if(is_undefined, DivergenceError, "a measurement has no value at a sigma point")
        unexplained = writer.matrix(curvature + np.eye(len(system.measurements)))
        spread = writer.matrix(slopes @ slopes.T + unexplained)
        K = divide(writer, root @ slopes.T, factorised(writer, spread))
        remaining = writer.matrix(root - K @ slopes)
        P = writer.matrix(remaining @ remaining.T + K @ unexplained @ K.T)
        x = writer.apply(self._integrator.clipped, x + K @ (e - shift))
        scores = writer.apply(
            lambda e, shift, spread, noise: [e - shift * noise, spread * noise**2],
            *(innovations, shift, spread.diagonal(), noise),
        )
        return [writer.column(x, P, S - K @ (H @ S + D)), *scores]

    def _sigma_points(self, writer: Writer, belief: Any) -> tuple[Matrix, Matrix, Matrix]:
        """A stack of the mean and the pairs, the covariance's root, and each pair's distance in sds."""
        system, root = self.system, write_root(writer, belief.covariance)

        def pair(x: Any, axis: Any) -> list[Any]:
            room = ca.fmax(ca.fmin(x - system.lower, system.upper - x), 1e-12 * system.scale)
            crowding = ca.fmax(ca.mmax(ca.fabs(axis) / room), 1 / self.settings.spread)
            distance = ca.fmax(1 / crowding, _LEAST_DISTANCE_SD)
            return [x + axis * distance, x - axis * distance, distance]

        ahead, behind, distances = writer.apply(pair, belief.x, root.T[:, :, None])
        return writer.joined(belief.x[None], ahead, behind, axis=0), root, distances

    def _moments(self, writer: Writer, images: Matrix, distances: Matrix) -> tuple[Matrix, Matrix, Any]:
        """The mean, the root of the covariance's linear part, and the covariance that curvature adds."""
        size, spread = self.system.size, self.settings.spread

        def differences(centre: Any, ahead: Any, behind: Any, distance: Any) -> list[Any]:
            return [(ahead - behind) / (2 * distance), (ahead + behind - 2 * centre) / (2 * spread**2)]

        pairs = writer.apply(differences, images[0], images[1 : size + 1], images[size + 1 :], distances)
        slopes, curves = (each[:, :, 0].T for each in pairs)
        shift = writer.matrix(curves @ np.ones(size))
        scatter = writer.apply(lambda curve, shift: curve - shift / size, pairs[1], shift)[:, :, 0]
        curvature = spread**2 * (scatter.T @ scatter) + _GAUSSIAN_BETA * (shift @ shift.T)
        return writer.matrix(images[0] + shift), slopes, curvature
