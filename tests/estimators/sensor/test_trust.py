"""The published sd and the fault checks, on whole plants."""

from dataclasses import replace

import pytest

from benchmarks.coverage import coverage
from softgauge import Frame, Sensor
from softgauge_estimators.plants import load_plant
from softgauge_estimators.simulation import Scenario, schedule
from tests.estimators.reactor import PLANT, quiet_rows, run

COLUMN = load_plant("column")


@pytest.mark.slow
def test_the_band_holds_the_truth_as_often_as_it_claims():
    assert 0.90 <= coverage("cstr", runs=200)["c_a"] <= 0.99


def test_an_accuracy_widens_the_band_by_what_that_offset_really_does():
    def end(offset, accuracy):
        signals = {name: {"accuracy": 0} for name in Sensor(PLANT.build()).signals}
        sensor = Sensor(PLANT.build(), signals=signals | {"coolant_temperature": {"accuracy": accuracy}})

        def shifted(index, signals):
            return signals | {"coolant_temperature": signals["coolant_temperature"] + offset}

        return run(sensor, quiet_rows(1500), shifted)[-1].estimates["c_a"]

    exact, declared, shifted = end(0, 0), end(0, 0.1), end(0.1, 0)
    assert declared.value == pytest.approx(exact.value)
    assert shifted.value - exact.value == pytest.approx(8.6, abs=0.2)
    assert declared.sd**2 - exact.sd**2 == pytest.approx((shifted.value - exact.value) ** 2, rel=0.02)


@pytest.mark.parametrize(
    "stage",
    ["tray_3"]
    + [
        pytest.param(s, marks=pytest.mark.slow)
        for s in ("reboiler", "tray_1", "tray_5", "tray_6", "tray_8", "tray_10")
    ],
)
def test_the_drifting_one_of_seven_thermometers_is_named(stage):
    name, sensor, accused = f"temperature_{stage}", Sensor(COLUMN.build()), set()
    for row in COLUMN.simulator(replace(COLUMN.scenario("reflux_step"), noisy=True, duration=5400)).run():
        drift = 2 * max(0, row.time - 1800) / 3600
        result = sensor.step(Frame(row.time, row.signals | {name: row.signals[name] + drift}))
        accused |= {each for each, reading in result.signals.items() if reading.quality != "good"}
    assert accused == {name}
    assert result.reasons == (f"running without {name} (drifting)",)


def test_a_parameter_that_jumps_is_not_blamed_on_a_hidden_state():
    plant, day = load_plant("digester"), 86400
    scenario = Scenario("", 8 * day, hidden=schedule((4 * day, {"mu2_max": 0.52})), noisy=True)
    sensor, misses = Sensor(plant.build()), []
    for row in plant.simulator(scenario).run():
        x2 = sensor.step(Frame(row.time, row.signals)).estimates["x2"]
        if x2.quality == "good":
            misses.append(abs(x2.value - row.truth["x2"]) / x2.sd)
    assert x2.quality == "good"
    assert max(misses) < 3
