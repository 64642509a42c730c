"""The measurements as formulas in x, u, p and y. One whose formula or slope gives no number is missing."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import finite_or_zero, flat, is_finite
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.formulas import at_point, where


class Measurements(NamedTuple):
    """Only the innovations can be NaN."""

    innovations: Any
    """y - h"""
    present: Any
    H: Any
    """The slopes by x."""
    D: Any
    """The slopes of h - y by the offsets."""
    R: Any
    """The variances of the instruments' own noise, with that of the inputs in their formulas."""

    def at(self, system: System, x: Any, u: Any, p: Any, y: Any) -> "Measurements":
        return Measurements(*at_point(system, self, x, u, p, y))

    def whitened(self) -> list[Any]:
        """The innovations, H and D in sds of the noise, and zero where the measurement is missing."""
        weights = ca.diag(self.present / ca.sqrt(self.R))
        return [weights @ each for each in (self.errors(), self.H, self.D)]

    def errors(self) -> Any:
        """The innovations, and zero where they are missing."""
        return where(self.present, self.innovations, 0)


def measurements(system: System) -> Measurements:
    def derive() -> Measurements:
        errors = system.y - system.h
        h_x, h_offsets = ca.jacobian(system.h, system.x), system.by_offsets(-errors)
        variances = flat(system.noise**2 + ca.sum2(system.by_input_noise(system.h) ** 2))
        has_noise = is_finite(variances + 1 / variances)
        present = is_finite(errors + ca.sum2(h_x) + ca.sum2(h_offsets)) * has_noise
        return Measurements(
            where(present, errors, np.nan),
            present,
            finite_or_zero(h_x),
            finite_or_zero(h_offsets),
            where(has_noise, variances, 1),
        )

    return system.shared("measurements", derive)
