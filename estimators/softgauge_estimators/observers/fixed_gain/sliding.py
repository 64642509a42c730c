"""The sliding-mode observer with a boundary layer (Slotine, Hedrick and Misawa, 1987).

    dx/dt = f(x, u) + (H^+ + N L) v        v = switching_gain tanh(e / boundary)        e = y - h(x)

v drives each prediction to its reading at a bounded speed. What it takes to keep it there tells of the states
that the readings do not show, N, and L places their poles. e's own equation is solved exactly over a step, so
the observer cannot chatter however high the gain is.
"""

from typing import Any

import casadi as ca
import numpy as np
from pydantic import Field, PositiveFloat

from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.native.decompositions import singular_vectors
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.fixed_gain.classical import Classical, ClassicalSettings
from softgauge_estimators.observers.fixed_gain.pole_placement import PolePlacement, write_placement
from softgauge_estimators.observers.fixed_gain.prediction import Prediction
from softgauge_estimators.observers.numerics.formulas import any_of
from softgauge_estimators.observers.numerics.linearization import Jacobians, positions

_BOUNDARY_SDS = 5.0
_LEAST_VISIBLE_SDS = 0.3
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

    def _correction(self, gain: Any, prior: Prediction) -> Any:
        return gain @ (self._pulls(prior) * self._hidden_share(prior))

    def _write_extra(self, writer: Any, prior: Prediction) -> Any:
        """The rest of an old reading's pull, which moves only the states that it shows."""

        def rest(*parts: Any) -> list[Any]:
            prior = Prediction(*parts)
            pulls = self._pulls(prior) * (1 - self._hidden_share(prior))
            is_old = any_of(prior.read * (prior.ages > self.time_constant))
            return [pulls, is_old, ca.SX.zeros(len(self._entries))]

        pulls, is_old, change = writer.apply(rest, *prior)
        writer.rarely(is_old, lambda: change.assign(_split(writer, prior.readings)[0] @ pulls))
        return change

    def _hidden_share(self, prior: Prediction) -> Any:
        """An old reading has gathered more of the hidden states' error than there is to correct."""
        return self.time_constant / ca.fmax(prior.ages, self.time_constant)

    def _pulls(self, prior: Prediction) -> Any:
        """How far each prediction moves towards its reading, in noise sds."""
        boundary = _given_or(self._boundary, _BOUNDARY_SDS * prior.noise)
        gain = _given_or(self._gain, ca.fmax(boundary / self.period, self._disturbance))
        # sinh(e / boundary) decays exponentially; in logarithms, so that a large error cannot overflow.
        size = ca.fmax(ca.fabs(prior.errors) / boundary, 1e-300)
        after = size + ca.log(-ca.expm1(-2 * size) / 2) - gain * prior.ages / boundary
        left = _log_of_sum(after, _log_of_sum(2 * after, 0) / 2)
        return (prior.errors - ca.sign(prior.errors) * left * boundary) / prior.noise

    def _design(
        self, writer: Writer, transition: Any, readings: Any, elapsed: Any, time_constant: Any
    ) -> PolePlacement:
        inverse, unseen, mix = _split(writer, readings)
        # A reading's noise enters once and is taken back at the next step, so it counts for less here.
        relieved = writer.apply(
            lambda mix, dt, time: mix * ca.sqrt(ca.fmax(time / (2 * dt), 1)), mix, elapsed, time_constant
        )
        moved = writer.matrix(transition @ unseen)
        gain, slowest, direction = write_placement(
            writer, unseen.T @ moved, relieved @ readings @ moved, elapsed, time_constant
        )
        return PolePlacement(
            writer.matrix(inverse + unseen @ gain @ relieved), slowest, writer.matrix(unseen @ direction)
        )

    def _free_modes(self, dynamics: Array, readings: Array) -> Array:
        _, sizes, directions = np.linalg.svd(readings)
        unseen: Array = directions[np.sum(sizes > _LEAST_VISIBLE_SDS) :].T
        return unseen.T @ dynamics @ unseen


def _given_or(settings: Array, defaults: Any) -> Any:
    return flat(*(defaults[row] if np.isnan(each) else each for row, each in enumerate(settings)))


def _log_of_sum(a: Any, b: Any) -> Any:
    """log(exp(a) + exp(b))"""
    return ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b)))


def _split(writer: Writer, readings: Any) -> tuple[Any, Any, Any]:
    """H^+, N, and the independent mixes of the readings. Zeros fill N and the mixes up to a fixed size."""
    count, size = readings.shape
    left, values, right = singular_vectors(writer, readings)

    def selections(values: Any) -> list[Any]:
        is_shown = values > _LEAST_VISIBLE_SDS
        states, mixes = (flat(is_shown, ca.SX(length - values.numel(), 1)) for length in (size, count))
        return [ca.diag(ca.if_else(is_shown, 1 / values, 0)), ca.diag(1 - states), ca.diag(mixes)]

    inverted, unseen, shown = writer.apply(selections, values)
    least = values.shape[0]
    return (
        right[:least].T @ inverted @ left[:, :least].T,
        writer.matrix(right.T @ unseen),
        writer.matrix(shown @ left.T),
    )
