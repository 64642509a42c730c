"""A jacketed stirred tank with an exothermic reaction A -> B (Botero, 2010, chapter 4)."""

import math
from collections.abc import Mapping
from typing import Any

from softgauge_estimators.model.expressions import Expr, exp
from softgauge_estimators.model.language import Model
from softgauge_estimators.simulation import Plant, Scenario, Upset, schedule

GAS_CONSTANT = 8.3174  # not quite the true one, but k0 and the activation energy were fitted with it
ACTIVATION_ENERGY = 75361.14
K0 = 2.8267e11 / 60
UA = 25552 * 8.1755 / 60
FEED_FLOW = 0.1605 / 60
COOLANT_FLOW = 0.3376 / 60
FEED_TEMPERATURE = 295.22


def build() -> Model:
    model = Model("cstr", period="6 s", headline="c_a")
    thermometer: dict[str, Any] = {
        "accuracy": 0.1,
        "noise": 0.05,
        "span": (273.15, 373.15),
        "bounds": (200.0, 600.0),
        "display_unit": "degC",
    }

    feed_flow = _flow_meter(model, "feed_flow", FEED_FLOW)
    feed_temperature = model.input("feed_temperature", "K", nominal=FEED_TEMPERATURE, **thermometer)
    coolant_flow = _flow_meter(model, "coolant_flow", COOLANT_FLOW)
    coolant_temperature = model.input("coolant_temperature", "K", nominal=278.027, **thermometer)

    c_a = model.state(
        "c_a", "mol/m^3", initial=1105.28, initial_sd=150, drift=0.03, bounds=(0, None), span=(0, 2200),
        description="Concentration of A",
    )  # fmt: skip
    temperature = model.state(
        "temperature", "K", initial=310.655, initial_sd=10, drift=1e-3, display_unit="degC",
        description="Reactor temperature",
    )  # fmt: skip
    jacket = model.state(
        "jacket_temperature",
        "K",
        initial=282.671,
        initial_sd=10,
        drift=1e-3,
        display_unit="degC",
        description="Jacket temperature",
    )

    k0 = model.parameter(
        "k0", "1/s", K0, sd=0.1, drift=1e-3, relative=True, description="Pre-exponential factor"
    )
    ua = model.parameter("ua", "W/K", UA, sd=0.1, drift=1e-3, relative=True, description="Heat transfer")
    volume = model.parameter("volume", "m^3", 2.4069)
    jacket_volume = model.parameter("jacket_volume", "m^3", 0.24069)
    c_in = model.parameter("feed_concentration", "mol/m^3", 2114.5)
    energy = model.parameter("activation_energy", "J/mol", ACTIVATION_ENERGY)
    enthalpy = model.parameter("reaction_enthalpy", "J/mol", -90712)
    heat_capacity = model.parameter("heat_capacity", "J/(m^3 K)", 3.5713e6)
    coolant_heat_capacity = model.parameter("coolant_heat_capacity", "J/(m^3 K)", 3.72887e6)

    law = k0 * exp(-energy / (GAS_CONSTANT * temperature)) * c_a
    reaction = model.rate("reaction", "mol/m^3/s", law, description="Reaction rate")
    cooling = model.rate(
        "cooling", "W", ua * (temperature - jacket), display_unit="kW", description="Heat to the jacket"
    )

    dilution = feed_flow / volume
    model.derivative(c_a, dilution * (c_in - c_a) - reaction)
    model.derivative(
        temperature,
        dilution * (feed_temperature - temperature)
        - (enthalpy * reaction + cooling / volume) / heat_capacity,
    )
    model.derivative(
        jacket,
        (coolant_flow * (coolant_temperature - jacket) + cooling / coolant_heat_capacity) / jacket_volume,
    )

    model.measure(temperature, **thermometer)
    model.measure(jacket, **thermometer)
    model.output(
        "conversion", "1", 1 - c_a / c_in, bounds=(None, 1), span=(0, 1), description="Conversion of A"
    )
    model.valid_if(feed_flow > 0.02 * FEED_FLOW, "there is no feed, so the heat balance cannot correct c_a")
    model.tune("luenberger", time_constant=800, follow=["jacket_temperature"])
    model.tune("asymptotic", time_constant=60)
    model.tune("cascade", time_constant=60)
    model.show_diagram("diagrams/cstr.svg")
    return model


def _flow_meter(model: Model, name: str, nominal: float) -> Expr:
    error = 0.005 * nominal
    span = (0.0, round(2 * nominal * 3600) / 3600)
    bounds = (-0.05 * nominal, None)
    return model.input(
        name, "m^3/s", nominal=nominal, noise=error, accuracy=error, span=span, bounds=bounds,
        display_unit="m^3/h",
    )  # fmt: skip


def _upsets(description: str, duration: float, times: tuple[float, ...], *, noisy: bool = False) -> Scenario:
    less_feed, faster_reaction, energy_pulse, better_cooling, hot_feed = times

    def hidden(time: float, truth: Mapping[str, float]) -> dict[str, float]:
        def pulse(start: float, time_constant: float) -> float:
            return math.exp((start - time) / time_constant) if time >= start else 0.0

        def rise(start: float) -> float:
            return 1 - pulse(start, 100) if time >= start else 0.0

        # At one temperature a change of the activation energy cannot be told from one of k0.
        barrier = 0.01 * pulse(energy_pulse, 100) * ACTIVATION_ENERGY / (GAS_CONSTANT * truth["temperature"])
        return {
            "k0": K0 * (1 + 0.2 * rise(faster_reaction)) * math.exp(-barrier),
            "ua": UA * (1 + 0.5 * rise(better_cooling)),
            "feed_temperature": FEED_TEMPERATURE * (1 + 0.1 * pulse(hot_feed, 10)),
        }

    inputs = schedule((less_feed, {"feed_flow": FEED_FLOW / 2}))
    return Scenario(description, duration, inputs=inputs, hidden=hidden, noisy=noisy)


_ONE_BY_ONE = (12000.0, 24000.0, 36000.0, 48000.0, 72000.0)

PLANT = Plant(
    description="Jacketed reactor: concentration from temperatures and flows",
    build=build,
    scenarios={
        "steady": Scenario("Nominal inputs", 6000),
        "upsets": _upsets("Five upsets in turn, four of them not logged", 90000, _ONE_BY_ONE),
        "upsets_noisy": _upsets("The same with noise", 90000, _ONE_BY_ONE, noisy=True),
        "simultaneous": _upsets("All five upsets at once", 90000, (1200.0,) * 5),
    },
    demo_scenario="upsets_noisy",
    demo_speed=60,
    upsets=(
        Upset("Halve the feed", "feed_flow", factor=0.5),
        Upset("Foul the jacket", "ua", factor=0.8),
        Upset("Poison the catalyst", "k0", factor=0.8),
        Upset("Make the model wrong: a richer feed", "feed_concentration", factor=1.08, is_model_error=True),
    ),
)
