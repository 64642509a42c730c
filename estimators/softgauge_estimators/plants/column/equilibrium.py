"""Vapour-liquid equilibrium of two components, by Wilson and Antoine."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import PositiveFloat
from scipy.optimize import brentq

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.curves import curve
from softgauge_estimators.model.expressions import Value
from softgauge_estimators.settings import Settings

GAS_CONSTANT = 1.987  # cal/(mol K), the unit in which Wilson's energies are published
ZERO_CELSIUS = 273.15


class Component(Settings):
    antoine: tuple[float, PositiveFloat, float]
    """A, B and C of ln(p / kPa) = A - B / (T / K + C)."""
    molar_volume: PositiveFloat
    """Of the liquid, in the same unit for both components."""

    def vapor_pressure(self, temperature: float) -> float:
        a, b, c = self.antoine
        return math.exp(a - b / (temperature + c))

    def boiling_point(self, pressure: float) -> float:
        a, b, c = self.antoine
        if not a > math.log(pressure):
            raise ModelError(f"options.mixture: with Antoine's A = {a:g} nothing boils at {pressure:g} kPa")
        return b / (a - math.log(pressure)) - c


class Equilibrium(NamedTuple):
    """Both are functions of the light component's mole fraction in the liquid."""

    vapor: Callable[[Value], Any]
    temperature: Callable[[Value], Any]
    """In degC."""


class Mixture(Settings):
    light: Component
    heavy: Component
    wilson: tuple[float, float]
    """The energies a12 and a21 in cal/mol, where 1 is the light component."""

    def interactions(self, temperature: float) -> tuple[float, float]:
        ratio = self.heavy.molar_volume / self.light.molar_volume
        first, second = (math.exp(-energy / (GAS_CONSTANT * temperature)) for energy in self.wilson)
        return ratio * first, second / ratio

    def volatilities(self, x: float, temperature: float) -> tuple[float, float]:
        """Each component's partial pressure over its mole fraction in the liquid."""
        w12, w21 = self.interactions(temperature)
        s1, s2 = x + (1 - x) * w12, 1 - x + x * w21
        d = w12 / s1 - w21 / s2
        return (
            math.exp((1 - x) * d) / s1 * self.light.vapor_pressure(temperature),
            math.exp(-x * d) / s2 * self.heavy.vapor_pressure(temperature),
        )

    def at(self, pressure: float) -> Equilibrium:
        """Solved once for a pressure in kPa, so that a running column solves nothing."""
        low, high = self.light.boiling_point(pressure), self.heavy.boiling_point(pressure)
        if not low < high:
            raise ModelError(
                f"options.mixture: the light component must boil first, but at {pressure:g} kPa it boils at "
                f"{low:.1f} K and the heavy one at {high:.1f} K"
            )

        def bubble_point(x: float) -> float:
            def excess(temperature: float) -> float:
                light, heavy = self.volatilities(x, temperature)
                return x * light + (1 - x) * heavy - pressure

            try:
                return float(brentq(excess, 0.75 * low, 1.25 * high))  # wide enough for an azeotrope
            except (ValueError, ArithmeticError):
                raise ModelError(f"options.mixture: it has no bubble point at x = {x:.3g}") from None

        def relative_volatility(x: float) -> float:
            light, heavy = self.volatilities(x, bubble_point(x))
            return light / heavy

        # Smoother than the vapour's composition itself, and it keeps pure liquids pure.
        alpha = curve(relative_volatility, 0, 1, tolerance=3e-6)

        def vapor(x: Value) -> Any:
            weighted = alpha(x) * x
            return weighted / (weighted + 1 - x)

        return Equilibrium(vapor, curve(lambda x: bubble_point(x) - ZERO_CELSIUS, 0, 1, tolerance=3e-6))


METHANOL_WATER = Mixture(
    light=Component(antoine=(16.4948, 3593.39, -35.2249), molar_volume=41.5),
    heavy=Component(antoine=(16.5362, 3985.44, -38.9974), molar_volume=18.2),
    wilson=(205.30, 482.16),
)
