"""The gasifier's balances: instant combustion at the inlet, then a well-mixed bed."""

import math
from typing import Any, NamedTuple

from softgauge_estimators.model.expressions import Expr, exp, tanh
from softgauge_estimators.model.language import Model
from softgauge_estimators.plants.gasifier import gas
from softgauge_estimators.plants.gasifier.gas import (
    CO,
    CO2,
    GAS_CONSTANT,
    GASES,
    H2,
    H2O,
    REFERENCE_TEMPERATURE,
)

FLOWS = {"coal_flow": 4 / 3600, "air_flow": 2.73423e-3, "steam_flow": 7.2 / 3600}
INLET_TEMPERATURE = 473.15
PRESSURE = 810600.0
AIR_MOLAR_MASS = 0.02884
CARBON_MOLAR_MASS = 0.012
OXYGEN_ATOM_MASS = 0.016
CHAR_HEAT_CAPACITY = 17.6  # J/(mol K)
ASH_HEAT_CAPACITY = 970  # J/(kg K), as the next two
AIR_HEAT_CAPACITY = 1124.8
STEAM_HEAT_CAPACITY = 2294.4
BARELY_FLUIDIZED = 2.0
_BLOWN_OUT = 90.0  # about the terminal velocity over u_mf for the finest particles; coarser ones go sooner


class _Feed(NamedTuple):
    """What the combustion zone hands to the bed. Flows are in mol/s."""

    gases: list[Any]
    char: Expr
    blast: Expr
    """The air and steam alone."""
    heat: Expr
    heat_capacity: Expr


def build() -> Model:
    """The sensor's model, to which the pressure is given."""
    model = _gasifier(pressure_loop=False)
    model.show_diagram("../diagrams/gasifier.svg")
    return model


def build_process() -> Model:
    """The simulated gasifier, whose pressure is held by a valve on the outlet."""
    return _gasifier(pressure_loop=True)


def _gasifier(*, pressure_loop: bool) -> Model:
    model = Model("gasifier", period="1 s", warm_up="2 min", headline="fluidization_number")
    feed = _combustion(model)
    gauge: dict[str, Any] = {
        "noise": 1000,
        "accuracy": 2000,
        "span": (0, 1.6e6),
        "bounds": (5e4, None),
        "display_unit": "bar",
        "description": "Absolute pressure",
    }
    if pressure_loop:
        pressure = model.state("pressure", "Pa", initial=PRESSURE)
        model.measure(pressure, **gauge)
    else:
        pressure = model.input("pressure", "Pa", nominal=PRESSURE, **gauge)

    def fraction(name: str, initial: float, sd: float, about: str) -> Expr:
        return model.state(
            name,
            "mol/mol",
            initial=initial,
            initial_sd=sd,
            drift=3e-5,
            bounds=(0, 1),
            span=(0, 1),
            description=about,
        )

    y = [
        fraction("y_h2o", 0.43889, 0.03, "Water in the wet gas"),
        fraction("y_co2", 0.09201, 0.03, "CO2 in the wet gas"),
        fraction("y_co", 0.05612, 0.02, "CO in the wet gas"),
        fraction("y_h2", 0.11237, 0.03, "H2 in the wet gas"),
    ]
    y.append(model.output("y_n2", "mol/mol", 1 - sum(y), span=(0, 1), description="N2 in the wet gas"))
    c_char = model.state(
        "c_char", "mol/m^3", initial=173.77, initial_sd=50, drift=0.1, bounds=(0, None), span=(0, 500),
        description="Char per volume of bed",
    )  # fmt: skip
    temperature = model.state(
        "temperature", "K", initial=1204.68, initial_sd=20, drift=0.03, bounds=(250, None),
        span=(273.15, 1573.15), display_unit="degC", description="Bed temperature",
    )  # fmt: skip
    model.measure(y[0], noise=0.002, accuracy=0.002, bounds=(-0.02, 1.02))
    model.measure(y[1], noise=0.001, accuracy=0.001, bounds=(-0.02, 1.02))
    model.measure(temperature, noise=1, accuracy=2, bounds=(250, 2000))

    number = _fluidization(model, y, temperature, pressure, feed.blast)
    steam, boudouard, shift = _kinetics(model, y, c_char, temperature, pressure, number)
    # The shift is the first reaction less the second, so only these two sums can be told from outside.
    gasified = model.rate("rate_char", "mol/s", steam + boudouard, description="Char turned into gas")
    hydrogen = model.rate("rate_h2", "mol/s", steam + shift, description="Hydrogen made")
    lost = model.parameter("heat_loss", "W", 1624, sd=200, drift=2, description="Heat lost through the wall")
    made = [-hydrogen, hydrogen - gasified, 2 * gasified - hydrogen, hydrogen, 0]

    gas_volume = model.parameter("gas_volume", "m^3", 1.45e-3)
    bed_volume = model.parameter("bed_volume", "m^3", 2.9e-3)
    moles = pressure * gas_volume / (GAS_CONSTANT * temperature)
    flow = sum(feed.gases) + gasified
    for share, fed, formed in zip(y[:-1], feed.gases, made, strict=False):
        model.derivative(share, (fed + formed - share * flow) / moles)
    residence = model.parameter("char_residence_time", "s", 30)
    model.derivative(c_char, (feed.char - gasified) / bed_volume - c_char / residence)

    above_reference = temperature - REFERENCE_TEMPERATURE
    absorbed = sum(formed * each.enthalpy(temperature) for formed, each in zip(made, GASES, strict=True))
    absorbed += (feed.heat_capacity - gasified * CHAR_HEAT_CAPACITY) * above_reference
    heater = model.parameter("heater_power", "W", 2600)
    capacity = model.parameter("bed_heat_capacity", "J/K", 1835.27)
    warming = (feed.heat + heater - lost - absorbed) / capacity
    model.derivative(temperature, warming)

    model.output(
        "y_h2_dry",
        "mol/mol",
        y[3] / (1 - y[0]),
        bounds=(0, None),
        span=(0, 0.4),
        description="H2 in the dry gas",
    )
    model.valid_if((temperature > 950) & (temperature < 1400), "the bed is not between 950 and 1400 K")
    model.tune("asymptotic", time_constant="3 s", smoothing="5 s", unsmoothed=["c_char"])
    model.tune("sliding", time_constant="30 s")
    if pressure_loop:
        outlet = _outlet_valve(model, pressure)
        model.derivative(pressure, pressure * (flow / moles - outlet / gas_volume + warming / temperature))
        for name, rate in (("rate_steam", steam), ("rate_boudouard", boudouard), ("rate_shift", shift)):
            model.output(name, "mol/s", rate)
    return model


def _combustion(model: Model) -> _Feed:
    """The coal's hydrogen burns to water, and the oxygen that is left burns carbon."""
    coal, air, steam = (
        model.input(
            name, "kg/s", nominal=nominal, noise=0.005 * nominal, accuracy=0.005 * nominal,
            span=(0, round(3 * nominal * 3600) / 3600), bounds=(-0.05 * nominal, None),
            display_unit="kg/h", description=name.replace("_", " ").capitalize(),
        )
        for name, nominal in FLOWS.items()
    )  # fmt: skip
    air_temperature, steam_temperature = (
        model.input(
            f"{name}_temperature", "K", nominal=INLET_TEMPERATURE, noise=0.5, accuracy=1,
            span=(273.15, 673.15), bounds=(200, 1200), display_unit="degC", description=f"Inlet {name}",
        )
        for name in ("air", "steam")
    )  # fmt: skip
    analysis = {"carbon": 0.58, "hydrogen": 0.035, "oxygen": 0.165, "moisture": 0.11, "ash": 0.11}
    carbon, hydrogen, oxygen, moisture, ash = (
        coal * model.parameter(f"coal_{name}", "kg/kg", share, bounds=(0, 1))
        for name, share in analysis.items()
    )
    to_co = model.parameter("burnt_to_co", "1", 0.3, bounds=(0, 1))
    devolatilization = model.parameter("devolatilization_heat", "J/kg", 1.7e6)

    water = hydrogen / H2.molar_mass
    burnt = (0.42 * air / AIR_MOLAR_MASS + oxygen / OXYGEN_ATOM_MASS - water) / (2 - to_co)
    char = carbon / CARBON_MOLAR_MASS - burnt
    co2, co = (1 - to_co) * burnt, to_co * burnt
    gases: list[Any] = [(steam + moisture) / H2O.molar_mass + water, co2, co, 0, 0.79 * air / AIR_MOLAR_MASS]
    heat = (
        -(H2O.formation_enthalpy * water + CO2.formation_enthalpy * co2 + CO.formation_enthalpy * co)
        - devolatilization * coal
        + AIR_HEAT_CAPACITY * air * (air_temperature - REFERENCE_TEMPERATURE)
        + STEAM_HEAT_CAPACITY * steam * (steam_temperature - REFERENCE_TEMPERATURE)
    )
    capacity = sum(flow * each.heat_capacity for flow, each in zip(gases, GASES, strict=True))

    least = model.parameter("least_blast", "kg/s", 0.05 * (FLOWS["air_flow"] + FLOWS["steam_flow"]))
    model.running_if(air + steam > least, "there is no air or steam")
    model.valid_if(burnt > 0, "there is too little air to burn the coal's hydrogen")
    model.valid_if(char > 0, "there is enough air to burn all the coal")
    blast = air / AIR_MOLAR_MASS + steam / H2O.molar_mass
    return _Feed(gases, char, blast, heat, capacity + char * CHAR_HEAT_CAPACITY + ash * ASH_HEAT_CAPACITY)


def _fluidization(model: Model, y: list[Expr], temperature: Expr, pressure: Expr, blast: Expr) -> Expr:
    diameter = model.parameter("particle_diameter", "m", 0.745e-3, sd=0.01, relative=True, bounds=(0, None))
    particle_density = model.parameter("particle_density", "kg/m^3", 1000)
    area = model.parameter("bed_area", "m^2", math.pi * 0.0375**2)
    rho, mu = gas.density(y, temperature, pressure), gas.viscosity(y, temperature)
    u_mf = model.output(
        "u_mf", "m/s", gas.minimum_fluidization_velocity(rho, mu, diameter, particle_density),
        span=(0, 0.2), description="Minimum fluidization velocity",
    )  # fmt: skip
    number = model.output(
        "fluidization_number", "1", blast * GAS_CONSTANT * temperature / (pressure * area * u_mf),
        span=(0, 12), description="Gas velocity over the minimum for fluidization",
    )  # fmt: skip
    model.alert_if(number < BARELY_FLUIDIZED, "the bed is close to losing fluidization, or has lost it")
    model.valid_if(number > 1, "the bed is not fluidized")
    model.valid_if(number < _BLOWN_OUT, "the gas would blow the bed out")
    model.show_margin("Margin to loss of fluidization", number, limit=1, warning=BARELY_FLUIDIZED)
    return number


def _kinetics(
    model: Model, y: list[Expr], c_char: Expr, temperature: Expr, pressure: Expr, number: Expr
) -> tuple[Expr, Expr, Expr]:
    """C + H2O -> CO + H2, C + CO2 -> 2 CO, and CO + H2O <-> CO2 + H2."""
    learned: dict[str, Any] = {"sd": 0.2, "relative": True}
    k_steam = model.parameter(
        "k_steam", "m^3/(s atm)", 90, drift=6e-3, **learned, description="Reactivity of char with steam"
    )
    k_boudouard = model.parameter("k_boudouard", "m^3/(s atm)", 3)
    k_shift = model.parameter(
        "k_shift", "mol/(s atm^2)", 130, drift=0.01, **learned, description="Activity for the shift"
    )
    h2o, co2, co, h2 = (share * pressure / 101325 for share in y[:4])
    mixing = 0.2 * tanh((number - 6) / 2)
    rt = GAS_CONSTANT * temperature
    equilibrium = 0.73 * exp(33700 / GAS_CONSTANT * (1 / temperature - 1 / 1200))
    return (
        k_steam * (1 + mixing) * exp(-150000 * (1 - mixing) / rt) * c_char * h2o,
        k_boudouard * exp(-130000 / rt) * c_char * co2,
        k_shift * exp(-90000 / rt) * (h2o * co - co2 * h2 / equilibrium),
    )


def _outlet_valve(model: Model, pressure: Expr) -> Expr:
    """A PI on the pressure, and the valve's lag. It belongs to the process: no scenario opens this loop."""
    flow, integral = (
        model.state(name, "m^3/s", initial=3.08e-3) for name in ("outlet_flow", "outlet_integral")
    )
    push = 4e-9 * (pressure - model.parameter("pressure_setpoint", "Pa", PRESSURE))
    model.derivative(integral, push / 10)
    model.derivative(flow, (integral + push - flow) / 20)
    return flow
