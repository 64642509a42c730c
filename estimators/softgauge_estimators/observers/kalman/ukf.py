"""The unscented Kalman filter, in a form that needs no Cholesky factorisation.

Each pair of sigma points gives a slope and a curvature (Nørgaard, Poulsen and Ravn, 2000), and every
covariance is a sum of their squares. The points come from an eigendecomposition, which exists for any
symmetric matrix. A pair that would cross a bound is drawn in on both sides, so the mean is not pushed away.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System
from softgauge_estimators.observers.base import Observer, Step, Tick, pack, unpack
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter
from softgauge_estimators.observers.numerics.linearization import finite, reading_errors
from softgauge_estimators.observers.numerics.vectorized import Flow, Stacked, root
from softgauge_estimators.settings import Settings

_GAUSSIAN_BETA = 2.0
_NEAREST = 1e-3
"""The least distance of a pair, in sds. On a bound one of its points is that little way outside."""
_LARGEST_QUICK = 12


class UnscentedSettings(Settings):
    spread: Annotated[float, Field(ge=0.01, le=10)] = 3**0.5
    """How many sds the sigma points lie from the mean."""


class UnscentedKalmanFilter(Observer[UnscentedSettings]):
    settings_type = UnscentedSettings
    has_covariance = True

    def __init__(self, system: System, settings: UnscentedSettings, period: float) -> None:
        super().__init__(system, settings, period)
        self.is_slow = system.size > _LARGEST_QUICK
        self._kalman, self._flow = ExtendedKalmanFilter(system, Settings(), period), Flow(system)
        self._read = Stacked([system.x, system.u, system.p], [system.h])
        self._linearise = reading_errors(system)

    def start(self, belief: Belief, tick: Tick) -> Array:
        return pack(belief)

    def step(self, memory: Array, tick: Tick) -> Step:
        try:
            belief = unpack(self.system, memory)
            return self._update(self._predict(belief, tick) if tick.dt else belief, tick)
        except (DivergenceError, np.linalg.LinAlgError):
            # The equations fail at a sigma point, such as under a root. They may well hold at the mean.
            return self._kalman.step(memory, tick)

    def _predict(self, belief: Belief, tick: Tick) -> Belief:
        system = self.system
        points, _, distances = self._sigma_points(belief)
        held, dt = np.tile(tick.held, (len(points), 1)), np.full((len(points), 1), tick.dt)
        mean, slopes, bending = self._moments(
            self._flow.advance(points, held, tick.parameters, dt), distances
        )
        x = np.clip(mean, system.lower, system.upper)
        transition, response = self._kalman.transition(belief.x, x, tick)
        by_offset, by_noise = np.hsplit(response, [len(system.offsets)])
        covariance = (
            slopes @ slopes.T + bending + by_noise @ by_noise.T + np.diag(system.drift_variance * tick.dt)
        )
        return Belief(x, covariance, transition @ belief.sensitivity + by_offset)

    def _update(self, belief: Belief, tick: Tick) -> Step:
        system, (points, factor, distances) = self.system, self._sigma_points(belief)
        by_state, by_offset, noise = self._linearise.parts(belief.x, tick.inputs, tick.parameters)
        readings = self._read(points, tick.inputs, tick.parameters)[0][:, :, 0]
        innovations = tick.measurements - readings[0]
        rows = ~np.isnan(innovations)
        whitened = np.where(rows, (readings - readings[0]) / noise[:, 0], 0)
        if not np.isfinite(whitened).all():
            raise DivergenceError("a measurement has no value at a sigma point")
        shift, slopes, bending = self._moments(whitened, distances)
        errors, unexplained = (
            np.where(rows, innovations / noise[:, 0] - shift, 0),
            np.eye(len(rows)) + bending,
        )
        spread = slopes @ slopes.T + unexplained
        gain = np.linalg.solve(spread, slopes @ factor.T).T
        kept = factor - gain @ slopes
        offsets = np.where(rows[:, None], finite(by_state @ belief.sensitivity + by_offset) / noise, 0)
        after = Belief(
            np.clip(belief.x + gain @ errors, system.lower, system.upper),
            kept @ kept.T + gain @ unexplained @ gain.T,
            belief.sensitivity - gain @ offsets,
        )
        return Step(pack(after), innovations - shift * noise[:, 0], spread.diagonal() * noise[:, 0] ** 2)

    def _sigma_points(self, belief: Belief) -> tuple[Array, Array, Array]:
        """The mean and the pairs around it, the covariance's root, and each pair's distance in sds."""
        x, factor = belief.x, root(belief.covariance)
        room = np.minimum(x - self.system.lower, self.system.upper - x)
        crowding = (np.abs(factor) / np.maximum(room, 1e-12 * self.system.scale)[:, None]).max(axis=0)
        distances = np.maximum(1 / np.maximum(crowding, 1 / self.settings.spread), _NEAREST)
        steps = (factor * distances).T
        return np.vstack([x, x + steps, x - steps]), factor, distances

    def _moments(self, images: Array, distances: Array) -> tuple[Array, Array, Array]:
        """The mean, the root of the covariance's linear part, and the covariance that curvature adds."""
        size, spread = len(distances), self.settings.spread
        centre, ahead, behind = images[0], images[1 : size + 1], images[size + 1 :]
        curves = (ahead + behind - 2 * centre) / (2 * spread**2)
        shift = curves.sum(axis=0)
        scatter = curves - shift / size
        bending = spread**2 * scatter.T @ scatter + _GAUSSIAN_BETA * np.outer(shift, shift)
        return centre + shift, (ahead - behind).T / (2 * distances), bending
