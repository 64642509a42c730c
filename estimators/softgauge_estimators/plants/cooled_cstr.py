"""A small stirred tank whose coolant is set by a valve, with dead times (Fernández Romero, 2022)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from softgauge_estimators.control import LoopContext, LoopState, build_controller
from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.expressions import exp, maximum, minimum
from softgauge_estimators.model.language import Model
from softgauge_estimators.naming import unknown
from softgauge_estimators.simulation import Plant, Row, Scenario, Upset, schedule

COOLING = ("jacket", "recirculating_jacket", "coil")
GAS_CONSTANT = 8.314
FULL_FLOW = 0.140 / 60
VALVE = 100 * 90 / 140
FEED_CONCENTRATION = 930.0
COOLANT_TEMPERATURE = 310.0
TEMPERATURE = 360.97038
"""Where the jacketed reactor rests at the nominal inputs."""


def build(cooling: str = "jacket") -> Model:
    """A jacket is well mixed, so it has the same equations with and without recirculation."""
    if cooling not in COOLING:
        raise ModelError(f"options.cooling: {unknown('kind of cooling', cooling, COOLING)}")
    model = Model("cooled_cstr", period="1.2 s", warm_up="1 min", headline="c_a")
    thermometer: dict[str, Any] = {
        "noise": 0.1,
        "accuracy": 0.1,
        "bounds": (200.0, 600.0),
        "display_unit": "degC",
    }
    cold: dict[str, Any] = thermometer | {"span": (290.0, 335.0)}
    hot: dict[str, Any] = thermometer | {"span": (340.0, 395.0)}

    valve = model.input(
        "valve_command", "%", nominal=VALVE, accuracy=0.5, delay=2.4, bounds=(-10, 110), span=(0, 100),
        description="Signal to the coolant valve",
    )  # fmt: skip
    inlet = model.input(
        "coolant_temperature", "K", nominal=COOLANT_TEMPERATURE, delay=2.4, **cold,
        description="Coolant at the inlet",
    )  # fmt: skip
    feed_temperature = model.input(
        "feed_temperature", "K", nominal=315, **cold, description="Feed temperature"
    )
    model.input(
        "temperature_setpoint", "K", nominal=TEMPERATURE, optional=True, span=hot["span"],
        display_unit="degC", description="Set point of the temperature loop; the estimate does not use it",
    )  # fmt: skip

    c_in = model.parameter(
        "feed_concentration", "mol/m^3", FEED_CONCENTRATION, sd=60, drift=2, bounds=(0, None),
        span=(700, 1200), description="Concentration of A in the feed",
    )  # fmt: skip
    ua = model.parameter(
        "ua", "W/K", 4.88e4, sd=0.15, drift=4e-3, relative=True, display_unit="kW/K",
        description="Heat transfer",
    )  # fmt: skip
    k0 = model.parameter("k0", "1/s", 8.75e8, sd=0.01, relative=True)
    energy = model.parameter("activation_energy", "J/mol", 67340)
    enthalpy = model.parameter("reaction_enthalpy", "J/mol", -6.4324e5)
    volume = model.parameter("volume", "m^3", 0.1)
    feed_flow = model.parameter("feed_flow", "m^3/s", 7.5e-4)
    heat_capacity = model.parameter("heat_capacity", "J/(m^3 K)", 4.19e6)
    coolant_heat_capacity = model.parameter("coolant_heat_capacity", "J/(m^3 K)", 4.19e6)
    full_flow = model.parameter("full_coolant_flow", "m^3/s", FULL_FLOW)
    valve_lag = model.parameter("valve_lag", "s", 3)

    demand = full_flow * minimum(maximum(valve, 0), 100) / 100
    c_a = model.state(
        "c_a", "mol/m^3", initial=55.43 if cooling == "coil" else 42.29, initial_sd=20, drift=0.05,
        bounds=(0, None), span=(0, 130), description="Concentration of A",
    )  # fmt: skip
    temperature = model.state(
        "temperature", "K", initial=356.43 if cooling == "coil" else TEMPERATURE, initial_sd=10, drift=0.01,
        span=hot["span"], display_unit="degC", description="Reactor temperature",
    )  # fmt: skip
    flow = model.state(
        "coolant_flow", "m^3/s", initial=demand, initial_sd=0.01 * FULL_FLOW, drift=5e-4 * FULL_FLOW,
        bounds=(0, None), span=(0, FULL_FLOW), display_unit="m^3/h", description="Coolant flow",
    )  # fmt: skip

    law = k0 * exp(-energy / (GAS_CONSTANT * temperature)) * c_a
    reaction = model.rate("reaction", "mol/m^3/s", law, description="Reaction rate")
    about: dict[str, Any] = {"display_unit": "degC", "description": "Coolant at the outlet"}
    duty: dict[str, Any] = {"display_unit": "kW", "description": "Heat to the coolant"}
    if cooling == "coil":
        capacity = coolant_heat_capacity * maximum(flow, 1e-9 * full_flow)
        rise = (temperature - inlet) * (1 - exp(-ua / capacity))
        heat = model.rate("cooling", "W", capacity * rise, **duty)
        outlet = model.output("coolant_outlet_temperature", "K", inlet + rise, **about)
    else:
        outlet = model.state(
            "coolant_outlet_temperature", "K", initial=355.15, initial_sd=10, drift=0.08, **about
        )
        heat = model.rate("cooling", "W", ua * (temperature - outlet), **duty)
        jacket_volume = model.parameter("jacket_volume", "m^3", 0.01)
        model.derivative(outlet, (flow * (inlet - outlet) + heat / coolant_heat_capacity) / jacket_volume)

    dilution = feed_flow / volume
    model.derivative(c_a, dilution * (c_in - c_a) - reaction)
    model.derivative(
        temperature,
        dilution * (feed_temperature - temperature) - (enthalpy * reaction + heat / volume) / heat_capacity,
    )
    model.derivative(flow, (demand - flow) / valve_lag)

    model.measure(temperature, delay=2.4, **hot)
    model.measure(outlet, delay=1.2, **hot)
    model.show_diagram("diagrams/cooled_cstr.svg")
    return model


class TemperatureLoop:
    """A PI from the logged temperature to the valve. The default is the IMC tuning."""

    def __init__(self, model: Model, gain: float = -1.72, reset_time: float = 63) -> None:
        placement = LoopContext("temperature", "valve_command", model.period, (0, 100))
        self._controller = build_controller({"gain": gain, "reset_time": reset_time}, placement)
        self._period = model.period
        self._memory = None

    def __call__(self, row: Row) -> dict[str, float]:
        signals = row.signals
        state = LoopState(self._period, signals["temperature_setpoint"], signals["valve_command"], signals)
        self._memory, valve, _ = self._controller.step(self._memory, state)
        return {"valve_command": valve}


def _square(name: str, middle: float, size: float) -> Callable[[float], Mapping[str, float]]:
    times = (60, 600, 1200, 1800, 2400)
    return schedule(*((time, {name: middle + size * (-1) ** index}) for index, time in enumerate(times)))


PLANT = Plant(
    description="Reactor with a coolant valve: concentration, feed concentration and fouling",
    build=build,
    scenarios={
        "valve_steps": Scenario("Valve steps of 5 %", 3000, _square("valve_command", VALVE, 5)),
        "valve_steps_wide": Scenario("Valve steps of 10 %", 3000, _square("valve_command", VALVE, 10)),
        "coil_steps": Scenario(
            "Valve steps of 5 % on the coil",
            3000,
            _square("valve_command", VALVE, 5),
            options={"cooling": "coil"},
        ),
        "setpoint_square": Scenario(
            "Set-point steps of 5 K under a PI",
            3000,
            _square("temperature_setpoint", TEMPERATURE, 5),
            loop=partial(TemperatureLoop, gain=-2.727, reset_time=53.4),
        ),
        "coolant_step": Scenario(
            "The coolant warms by 10 K under a PI",
            1200,
            schedule((120, {"coolant_temperature": COOLANT_TEMPERATURE + 10})),
            loop=TemperatureLoop,
        ),
        "setpoint_step": Scenario(
            "The set point rises by 5 K under a PI",
            1200,
            schedule((120, {"temperature_setpoint": TEMPERATURE + 5})),
            loop=TemperatureLoop,
        ),
        "feed_upset": Scenario(
            "A richer feed that is not logged, warmer coolant and a new set point, with noise",
            2400,
            schedule(
                (1200, {"coolant_temperature": COOLANT_TEMPERATURE + 5}),
                (1800, {"temperature_setpoint": TEMPERATURE + 5}),
            ),
            hidden=schedule((600, {"feed_concentration": 1.05 * FEED_CONCENTRATION})),
            noisy=True,
            loop=TemperatureLoop,
        ),
    },
    demo_scenario="feed_upset",
    demo_speed=20,
    upsets=(
        Upset("Enrich the feed", "feed_concentration", factor=1.08),
        Upset("Foul the jacket", "ua", factor=0.7),
        Upset("Warm the coolant", "coolant_temperature", shift=5),
        Upset("Raise the set point", "temperature_setpoint", shift=5),
        Upset(
            "Make the model wrong: less heat of reaction",
            "reaction_enthalpy",
            factor=0.88,
            is_model_error=True,
        ),
    ),
)
