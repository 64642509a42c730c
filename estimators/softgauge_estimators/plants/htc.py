"""Hydrothermal carbonization: a steam-heated batch of wet biomass that turns into char (Andrade, 2020)."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from softgauge_estimators.batch.recipe import Steering
from softgauge_estimators.model.expressions import Expr, exp
from softgauge_estimators.model.language import Model
from softgauge_estimators.simulation import Plant, Row, Scenario, Upset, schedule

GAS_CONSTANT = 0.00831
# Heat capacities in kJ/(kg K).
CP_WATER = 4.18
CP_BIOMASS = 2.78
CP_CHAR = 2.92
CP_VAPOR = 2.34
ROOM_TEMPERATURE = 293.0


def build() -> Model:
    model = Model("htc", period="1 s", batch=True, warm_up="1 min", headline="utility_rate")
    # Noise takes a reading of no flow below zero. Cutting that off would add heat that never came.
    steam_reading = model.input(
        "steam_flow", "kg/s", noise=0.0833, accuracy=0.003, bounds=(-1, None), span=(0, 12),
        display_unit="t/h", description="Steam to the coil",
    )  # fmt: skip
    small: dict[str, Any] = {"noise": 1.33e-4, "accuracy": 1e-4, "display_unit": "kg/h"}
    water_in = model.input(
        "water_in_flow",
        "kg/s",
        **small,
        optional=True,
        bounds=(-0.05, None),
        span=(0, 1),
        description="Added water",
    )
    vent = model.input(
        "vent_flow",
        "kg/s",
        nominal=0.01462,
        **small,
        bounds=(-0.005, None),
        span=(0, 0.05),
        description="Vented steam",
    )
    ambient = model.input(
        "ambient_temperature", "K", nominal=ROOM_TEMPERATURE, noise=0.167, accuracy=0.5, optional=True,
        bounds=(200, 350), span=(253, 323), display_unit="degC", description="Air around the reactor",
    )  # fmt: skip
    setpoint = model.input(
        "temperature_setpoint", "K", nominal=ROOM_TEMPERATURE, optional=True, span=(273, 523),
        display_unit="degC", description="Set point of the temperature; only the advice uses it",
    )  # fmt: skip

    credible = model.parameter("largest_charge_error", "1", 0.15, bounds=(0, None))
    mass_charged = _charge(model, "charge_mass", 10000, "the weighed charge, water included", credible)
    biomass_charged = _charge(model, "charge_biomass", 3000, "the dry biomass in the charge", credible)
    offset = model.parameter(
        "steam_offset", "kg/s", 0, sd=0.001, drift=0, description="Zero of the steam meter"
    )
    factor = model.parameter("steam_factor", "1", 1, sd=0.003, drift=0, description="Gain of the steam meter")
    steam = factor * (steam_reading - offset)

    positive: dict[str, Any] = {"bounds": (0, None)}
    char_price = model.parameter("char_price", "$/kg", 10, **positive)
    charge_price = model.parameter("charge_price", "$/kg", 0.1)
    steam_price = model.parameter("steam_price", "$/kg", 0.005, **positive)
    operating_cost = model.parameter("operating_cost", "$/s", 0.018)
    turnaround = model.parameter("turnaround_time", "s", 1800, bounds=(1, None))
    target = model.parameter("target_temperature", "K", 473, bounds=(273, 573))
    approach_rate = model.parameter("approach_rate", "1/s", 0.0025, bounds=(1e-6, 1))
    k0 = model.parameter("k0", "1/s", 0.1516, sd=0.02, relative=True, **positive)
    energy = model.parameter("activation_energy", "kJ/mol", 31.35)
    char_yield = model.parameter("char_yield", "kg/kg", 72 / 162, bounds=(0, 1))
    reaction_heat = model.parameter("reaction_heat", "kJ/kg", 100 / 162)
    ua = model.parameter("ua", "kW/K", 0.04995125, **positive)
    water_temperature = model.parameter("water_temperature", "K", ROOM_TEMPERATURE)

    mass = model.state(
        "total_mass", "kg", initial=mass_charged, drift=2e-4, **positive, description="Mass in the reactor"
    )
    biomass = model.state(
        "biomass", "kg", initial=biomass_charged, drift=1e-3, **positive, description="Biomass left"
    )
    temperature = model.state(
        "temperature", "K", initial=ROOM_TEMPERATURE, initial_sd=1, drift=0, span=(273, 523),
        display_unit="degC", description="Reactor temperature",
    )  # fmt: skip
    cost = model.state(
        "cost",
        "$",
        initial=charge_price * mass_charged,
        drift=0,
        description="Charge, water and steam so far",
    )
    law = k0 * exp(-energy / (GAS_CONSTANT * temperature)) * biomass
    degradation = model.rate("degradation", "kg/s", law, description="Biomass turned into char and water")
    char = model.output("char_mass", "kg", char_yield * (biomass_charged - biomass), description="Char made")
    water = model.output("water_mass", "kg", mass - biomass - char, description="Water in the reactor")

    latent_heat = (
        (-2.37e-5 * temperature + 0.0230288) * temperature - 9.8482263
    ) * temperature + 3958.6470308
    capacity_change = char_yield * CP_CHAR - CP_BIOMASS
    heat = (
        latent_heat * steam
        + CP_WATER * water_in * (water_temperature - temperature)
        + (CP_VAPOR * temperature - latent_heat) * vent
        + ua * (ambient - temperature)
        + degradation * (reaction_heat + capacity_change * temperature)
    )
    capacity = CP_WATER * mass + capacity_change * biomass - char_yield * CP_CHAR * biomass_charged
    model.derivative(mass, water_in - vent)
    model.derivative(biomass, -degradation)
    model.derivative(temperature, heat / capacity)
    model.derivative(cost, charge_price * water_in + steam_price * steam)
    model.measure(temperature, noise=0.167, accuracy=0.3, bounds=(250, 650))

    utility = model.output(
        "utility_rate", "$/s", (char_price * char - cost) / (model.clock() + turnaround) - operating_cost,
        display_unit="$/h", description="Rate of profit if the batch ended now",
    )  # fmt: skip
    model.valid_if(water > 0, "there is no water in the reactor")
    model.valid_if(temperature < 573, "it is hotter than 573 K")
    model.follow(
        temperature,
        by=steam_reading,
        target=target,
        approach_rate=approach_rate,
        gain=0.06,
        setpoint=setpoint,
    )
    model.tune(
        "geometric",
        innovate={"temperature": ["temperature", "total_mass"]},
        time_constant=100,
        damping=1.5,
        integral=False,
        input_smoothing=30,
    )
    model.tune("luenberger", time_constant="5 min")
    model.tune("open_loop", follow=["temperature"])
    model.maximize(utility, horizon="12 h")
    model.show_diagram("diagrams/htc.svg")
    return model


def _charge(model: Model, name: str, stated: float, about: str, credible: Expr) -> Expr:
    # The sd is that of an error spread evenly over ±5 %.
    error = model.parameter(
        f"{name}_error", "1", 0, sd=0.029, drift=0, description=f"Relative error of {about}"
    )
    # A filter explains a reaction that is too fast, or a wrong steam meter, by a charge that nobody made.
    model.valid_if(abs(error) < credible, f"{name}, the kinetics or the steam meter must be far off")
    charge = model.parameter(name, "kg", stated, bounds=(1e-6, None), description=about.capitalize())
    return charge * (1 + error)


class TrackingLoop:
    """The tracking law, on the logged temperature and on masses integrated from the stated charge."""

    def __init__(self, model: Model) -> None:
        self._steering = Steering(model)
        self._period = model.period
        system = self._system = self._steering.system
        self._slopes = system.kernel(system.f)
        self._x = system.nominal_state.copy()
        self._parameters = {each.name: each.value for each in system.parameters}
        self._first: float | None = None

    def __call__(self, row: Row) -> dict[str, float]:
        system = self._system
        signals = row.signals
        if self._first is None:
            self._first = signals["temperature"]
        self._x[system.names.index("temperature")] = signals["temperature"]
        values = self._parameters | signals | dict(zip(system.names, self._x.tolist(), strict=True))
        setpoint, slope = self._steering.reference(self._first, row.time, values)
        steam = self._steering.command(setpoint, slope, values)
        inputs = np.array([signals[each.name] for each in system.inputs])
        self._x += self._period * self._slopes(self._x, inputs, system.nominal_parameters)
        return {"steam_flow": steam, "temperature_setpoint": setpoint}


def _weather(time: float) -> Mapping[str, float]:
    return {"ambient_temperature": ROOM_TEMPERATURE + 2 * math.sin(0.0003 * time)}


_NOMINAL = Scenario("One batch, run on past its best stop", 18000, _weather, loop=TrackingLoop, noise_limit=3)

PLANT = Plant(
    description="Batch carbonization: char, profit rate and when to stop",
    build=build,
    scenarios={
        "nominal": _NOMINAL,
        "table_kinetics": replace(
            _NOMINAL,
            description="The reaction is 3.7 times faster than the model says",
            hidden=schedule((0, {"activation_energy": 26.25})),
        ),
        "noisy": replace(_NOMINAL, description="The nominal batch with noise", noisy=True),
        "charge_error": replace(
            _NOMINAL,
            description="Noise, and a charge that is lighter, drier and warmer than stated",
            hidden=schedule((0, {"charge_mass_error": -0.05, "charge_biomass_error": 0.05})),
            initial={"temperature": 298},
            noisy=True,
        ),
    },
    demo_scenario="charge_error",
    demo_speed=50,
    upsets=(
        Upset("Add water", "water_in_flow", shift=0.2),
        Upset("Open the vent", "vent_flow", factor=3),
        Upset("Make the model wrong: a lower yield of char", "char_yield", factor=0.9, is_model_error=True),
    ),
)
