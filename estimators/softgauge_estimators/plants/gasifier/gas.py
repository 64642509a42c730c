"""Properties of the product gas, and the velocity at which it lifts the bed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from softgauge_estimators.model.expressions import Value, sqrt

GAS_CONSTANT = 8.314
GRAVITY = 9.81
REFERENCE_TEMPERATURE = 298.15


class Species(NamedTuple):
    molar_mass: float
    heat_capacity: float
    formation_enthalpy: float
    viscosity_at_1200: float
    viscosity_exponent: float

    def enthalpy(self, temperature: Value) -> Any:
        return self.formation_enthalpy + self.heat_capacity * (temperature - REFERENCE_TEMPERATURE)


H2O = Species(0.018, 41.3, -241800, 4.62e-5, 1.11)
CO2 = Species(0.044, 51.6, -393500, 4.51e-5, 0.66)
CO = Species(0.028, 32.7, -110500, 4.54e-5, 0.61)
H2 = Species(0.002, 30.6, 0, 2.31e-5, 0.68)
N2 = Species(0.028, 32.3, 0, 4.68e-5, 0.65)
GASES = (H2O, CO2, CO, H2, N2)
"""The order of every list of mole fractions or flows."""


def density(fractions: Sequence[Value], temperature: Value, pressure: Value) -> Any:
    molar_mass = sum(y * gas.molar_mass for y, gas in zip(fractions, GASES, strict=True))
    return pressure * molar_mass / (GAS_CONSTANT * temperature)


def viscosity(fractions: Sequence[Value], temperature: Value) -> Any:
    """By Wilke's mixing rule."""
    pure = {gas: gas.viscosity_at_1200 * (temperature / 1200) ** gas.viscosity_exponent for gas in GASES}

    def interaction(gas: Species, other: Species) -> Any:
        masses = gas.molar_mass / other.molar_mass
        return (1 + sqrt(pure[gas] / pure[other]) / masses**0.25) ** 2 / sqrt(8 * (1 + masses))

    shares = dict(zip(GASES, fractions, strict=True))
    return sum(
        shares[gas] * pure[gas] / sum(y * interaction(gas, other) for other, y in shares.items())
        for gas in GASES
    )


def minimum_fluidization_velocity(rho: Value, mu: Value, diameter: Value, particle_density: Value) -> Any:
    archimedes = diameter**3 * GRAVITY * rho * (particle_density - rho) / mu**2
    return (sqrt(28.7**2 + 0.0494 * archimedes) - 28.7) * mu / (rho * diameter)
