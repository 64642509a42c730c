"""The sliding-mode observer with a boundary layer (Slotine, Hedrick and Misawa, 1987).

    dx/dt = f(x, u) + (H^+ + N L) v        v = switching_gain tanh(e / boundary)        e = y - h(x)

v drives each prediction to its reading at a bounded speed. What it takes to keep it there tells of the states
that the readings do not show, N, and L places their poles. e's own equation is solved exactly over a step, so
the observer cannot chatter however high the gain is.
"""

import numpy as np
from pydantic import Field, PositiveFloat

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.observers.fixed_gain.classical import Classical, ClassicalSettings
from softgauge_estimators.observers.fixed_gain.pole_placement import PolePlacement, place
from softgauge_estimators.observers.numerics.linearization import Jacobians, positions

_BOUNDARY_SDS = 5.0
_FAINTEST = 0.3
"""A direction is shown by the readings if its initial sd moves them by this many noise sds."""


class SlidingSettings(ClassicalSettings):
    switching_gain: dict[str, PositiveFloat] = Field(default_factory=dict)
    """For a measurement, how fast its prediction may be moved, in its unit per second."""
    boundary: dict[str, PositiveFloat] = Field(default_factory=dict)
    """For a measurement, the error within which the correction is linear: by default five noise sds."""


class Sliding(Classical[SlidingSettings]):
    settings_type = SlidingSettings

    def _prepare(self, points: list[Jacobians]) -> None:
        system, settings = self.system, self.settings
        for key in ("switching_gain", "boundary"):
            positions(key, "measurement", getattr(settings, key), list(system.model.measurements))
        names = [each.name for each in system.measurements]
        self._boundary = np.array([settings.boundary.get(name, np.nan) for name in names])
        self._gain = np.array([settings.switching_gain.get(name, np.nan) for name in names])
        # To keep sliding, the gain has to beat what a wrong state does to the reading.
        unread = system.scale * [index not in system.measured_states for index in range(system.size)]
        self._disturbance = 3 * np.mean(
            [np.abs(each.readings @ each.dynamics) @ unread for each in points], axis=0
        )

    def _correction(
        self, gain: Array, readings: Array, errors: Array, noise: Array, ages: Array, span: float
    ) -> Array:
        pulls = self._pull(errors, noise, ages) / noise
        if ages.max() <= self.time_constant:
            return gain @ pulls
        # An old reading has gathered more of the hidden states' error than there is to correct.
        hidden = pulls * self.time_constant / np.maximum(ages, self.time_constant)
        return gain @ hidden + _split(readings)[0] @ (pulls - hidden)

    def _pull(self, innovations: Array, noise: Array, elapsed: Array) -> Array:
        """How far each prediction moves towards its reading."""
        boundary = np.where(np.isnan(self._boundary), _BOUNDARY_SDS * noise, self._boundary)
        gain = np.where(
            np.isnan(self._gain), np.maximum(boundary / self.period, self._disturbance), self._gain
        )
        # sinh(e / boundary) decays exponentially; in logarithms, so that a large error cannot overflow.
        size = np.maximum(np.abs(innovations) / boundary, 1e-300)
        after = size + np.log(-np.expm1(-2 * size) / 2) - gain * elapsed / boundary
        left = np.logaddexp(after, np.logaddexp(2 * after, 0) / 2)
        pulled: Array = innovations - np.sign(innovations) * left * boundary
        return pulled

    def _design(
        self, transition: Array, readings: Array, elapsed: float, time_constant: float
    ) -> tuple[Array, PolePlacement]:
        inverse, unseen, mix = _split(readings)
        seen = mix @ readings @ transition @ unseen
        # A reading's noise enters once and is taken back at the next step, so it counts for less here.
        relief = np.sqrt(max(time_constant / (2 * elapsed), 1))
        placement = place(unseen.T @ transition @ unseen, seen * relief, elapsed, time_constant)
        gain = inverse + unseen @ placement.gain @ mix * relief
        return gain, placement._replace(direction=unseen @ placement.direction)

    def _free_modes(self, dynamics: Array, readings: Array) -> Array:
        unseen = _split(readings)[1]
        return unseen.T @ dynamics @ unseen


def _split(readings: Array) -> tuple[Array, Array, Array]:
    """H^+, N, and the independent mixes of the readings."""
    left, sizes, right = np.linalg.svd(readings)
    count = int(np.sum(sizes > _FAINTEST))
    return right[:count].T @ (left[:, :count] / sizes[:count]).T, right[count:].T, left[:, :count].T
