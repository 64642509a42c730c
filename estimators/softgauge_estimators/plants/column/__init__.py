"""A tray column that separates two components; by default methanol and water (Fernández Zavala, 1996)."""

import math

from softgauge_estimators.plants.column.model import FEED_COMPOSITION, build, build_process
from softgauge_estimators.simulation import Plant, Scenario, Upset, schedule

_MORE_REFLUX = schedule((300, {"reflux_ratio": 1.5}))

PLANT = Plant(
    description="Distillation column: the composition profile from tray temperatures",
    build=build,
    truth=build_process,
    scenarios={
        "steady": Scenario(
            "The published steady state",
            1800,
            schedule((0, {"reflux_ratio": 0.21, "feed_composition": 0.39})),
        ),
        "reflux_step": Scenario("The reflux ratio goes from 0.22 to 1.5", 7200, _MORE_REFLUX),
        "wrong_reflux": Scenario(
            "The same, but the log says 1.0",
            7200,
            schedule((300, {"reflux_ratio": 1.0})),
            hidden=_MORE_REFLUX,
        ),
        "feed_oscillation": Scenario(
            "The feed composition swings, and the log does not show it",
            7200,
            schedule((0, {"reflux_ratio": 1.5, "vapor_flow": 1.8})),
            hidden=lambda time, truth: {
                "feed_composition": FEED_COMPOSITION + 0.03 * math.sin(2 * math.pi * time / 900)
            },
        ),
        "feed_step": Scenario(
            "The feed composition doubles, and the log does not show it",
            7200,
            schedule((0, {"feed_composition": 0.2})),
            hidden=schedule((300, {"feed_composition": 0.4})),
        ),
    },
    demo_scenario="reflux_step",
    demo_speed=30,
    upsets=(
        Upset("Thin the feed", "feed_composition_offset", shift=-0.08),
        Upset("Halve the reflux ratio", "reflux_ratio", factor=0.5),
        Upset("Boil harder", "vapor_flow", factor=1.3),
        Upset(
            "Make the model wrong: water leaks into the distillate",
            "distillate_dilution",
            shift=0.06,
            is_model_error=True,
        ),
    ),
)
