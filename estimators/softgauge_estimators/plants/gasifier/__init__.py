"""A pressurised fluidized-bed coal gasifier, reconstructed from Botero (2010, chapter 5)."""

from dataclasses import replace

from softgauge_estimators.control import LoopContext, LoopState, build_controller
from softgauge_estimators.model.language import Model
from softgauge_estimators.plants.gasifier.model import FLOWS, INLET_TEMPERATURE, build, build_process
from softgauge_estimators.simulation import Plant, Row, Scenario, Upset, schedule

LOOPS = {
    "coal_flow": ("y_h2_dry", 5e-3, 100),
    "air_flow": ("temperature", 1e-5, 200),
    "steam_flow": ("fluidization_number", 2e-4, 20),
}
"""For each flow: what it controls, the gain and the reset time."""


class FeedLoops:
    """Three PIs on the true values. Their set points are the signals `<controlled>_setpoint`."""

    def __init__(self, model: Model) -> None:
        self._period = model.period
        self._commands = dict(FLOWS)
        self._memories = dict.fromkeys(LOOPS)
        self._controllers = {
            flow: build_controller(
                {"gain": gain, "reset_time": reset_time, "anti_windup": "track"},
                LoopContext(controlled, flow, model.period, (0.5 * FLOWS[flow], 2.5 * FLOWS[flow])),
            )
            for flow, (controlled, gain, reset_time) in LOOPS.items()
        }

    def __call__(self, row: Row) -> dict[str, float]:
        for flow, controller in self._controllers.items():
            setpoint = row.signals[f"{LOOPS[flow][0]}_setpoint"]
            state = LoopState(self._period, setpoint, self._commands[flow], row.truth)
            self._memories[flow], self._commands[flow], _ = controller.step(self._memories[flow], state)
        return self._commands


_PREHEATING = (
    (3000, {"steam_temperature": INLET_TEMPERATURE + 50}),
    (4000, {"air_temperature": INLET_TEMPERATURE + 50}),
)
_OPEN_LOOP = Scenario("Hotter steam, then hotter air", 6000, schedule(*_PREHEATING))
_CLOSED_LOOP = Scenario(
    "The same under three PIs, each of which gets a new set point",
    8000,
    schedule(
        (0, {"temperature_setpoint": 1205, "fluidization_number_setpoint": 6, "y_h2_dry_setpoint": 0.2}),
        (1000, {"temperature_setpoint": 1100}),
        (2000, {"fluidization_number_setpoint": 7}),
        (5000, {"y_h2_dry_setpoint": 0.22}),
        *_PREHEATING,
    ),
    loop=FeedLoops,
    lags=dict.fromkeys(FLOWS, 20.0),
)

PLANT = Plant(
    description="Fluidized-bed coal gasifier: fluidization number, hydrogen, CO and char",
    build=build,
    truth=build_process,
    scenarios={
        "steady": Scenario("Nominal inputs", 600),
        "open_loop": _OPEN_LOOP,
        "open_loop_noisy": replace(_OPEN_LOOP, description="Open loop with noise", noisy=True),
        "closed_loop": _CLOSED_LOOP,
        "closed_loop_noisy": replace(_CLOSED_LOOP, description="Closed loop with noise", noisy=True),
    },
    demo_scenario="closed_loop_noisy",
    demo_speed=25,
    upsets=(
        Upset("Feed less reactive coal", "k_steam", factor=0.7),
        Upset("Damage the lining", "heat_loss", shift=400),
        Upset("Lower the fluidization set point", "fluidization_number_setpoint", shift=-1.5),
        Upset("Make the model wrong: denser particles", "particle_density", factor=1.15, is_model_error=True),
    ),
)
