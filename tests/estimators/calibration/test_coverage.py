"""The 95 % intervals hold the truth about as often as they claim. `pytest -s` prints the figures."""

import numpy as np
import pytest

from softgauge import Frame, Model, Sensor
from softgauge_estimators.calibration.fit import calibrate
from softgauge_estimators.calibration.segments import Reference, Run
from softgauge_estimators.model.tuning import tuned, with_fixed_parameters
from softgauge_estimators.plants import cstr
from softgauge_estimators.simulation import Scenario, Simulator
from tests.estimators.calibration.tank import TRUTH, by_label, laboratory, recorded, run_of

pytestmark = pytest.mark.slow


def coverage(calibrations, truth):
    """The share of intervals that hold the truth, and the RMS of the errors in stated sd."""
    found = [by_label(each) for each in calibrations]
    held = {
        name: np.mean([f[name].low <= true <= f[name].high for f in found]) for name, true in truth.items()
    }
    errors = [(f[name].value - true) / f[name].sd for f in found for name, true in truth.items()]
    share, size = np.mean(list(held.values())), np.sqrt(np.mean(np.square(errors)))
    print(
        f"\n{len(errors)} intervals, {share:.3f} hold; errors {size:.2f} sd; worst {min(held.values()):.3f}"
    )
    return share, size


def test_a_tank_with_process_noise_and_a_laboratory():
    def trial(seed):
        data = recorded(seed)
        return calibrate([run_of(data, references=laboratory(data, seed))])

    share, size = coverage(map(trial, range(80)), TRUTH)
    assert 0.91 <= share <= 0.985 and 0.8 < size < 1.2


def test_the_reactor_with_other_kinetics_and_a_fouled_jacket():
    model = with_fixed_parameters(cstr.build())
    truth = {"k0": 1.15 * cstr.K0, "ua": 0.85 * cstr.UA, "temperature.noise": 0.08}
    plant = tuned(model, parameters={n: truth[n] for n in ("k0", "ua")}, measurements={"temperature": 0.08})
    still = {name: {"drift": 0} for name in model.states}
    sensor = Sensor(tuned(model, parameters={"k0": {"sd": 0.5}, "ua": {"sd": 0.5}}, states=still))
    steps = Scenario("", 2400, lambda time: {"feed_flow": cstr.FEED_FLOW / (1 + (time > 600))}, noisy=True)

    def trial(seed):
        frames = [Frame(row.time, row.signals) for row in Simulator(plant, steps, seed).run()]
        return calibrate([Run("run", sensor, frames)])

    share, size = coverage(map(trial, range(50)), truth)
    assert 0.89 <= share <= 0.995 and 0.75 < size < 1.25


def test_a_reference_at_every_step_whose_error_lasts():
    """Nothing corrects the stock, so its unknown start is one error, however often it is compared."""
    model = Model("silo")
    flow = model.input("flow", "kg/s")
    stock = model.state("stock", "kg", initial=0.0, initial_sd=1.0, drift=0.0)
    model.derivative(stock, flow)
    model.output("weight", "kg", stock + model.parameter("tare", "kg", 1.0, sd=10))
    times = np.arange(100.0)
    frames = [Frame(time, {"flow": 0.1}) for time in times.tolist()]

    def trial(seed):
        random = np.random.default_rng(seed)
        weights = 3.0 + random.standard_normal() + 0.1 * times + 0.05 * random.standard_normal(100)
        sensor = Sensor(model, "open_loop")
        return calibrate([Run("run", sensor, frames, {"weight": Reference(times, weights)})], ["tare"])

    share, size = coverage(map(trial, range(40)), {"tare": 3.0})
    assert share >= 0.87 and 0.7 < size < 1.3


def test_noise_that_is_not_white():
    found = [
        calibrate([run_of(recorded(seed, 1000, drift=0, colour=0.9))], ["gain", "loss", "noise"])
        for seed in range(50)
    ]
    share, _ = coverage(found, {name: TRUTH[name] for name in ("gain", "loss")})
    unwidened = [
        abs(each.value - TRUTH[name]) < (each.high - each.low) / 2 / each.widened
        for fitted in map(by_label, found)
        for name in ("gain", "loss")
        for each in [fitted[name]]
    ]
    print(f"without widening {np.mean(unwidened):.2f}")
    assert share >= 0.87 and np.mean(unwidened) < 0.8


def test_two_runs_that_agree_are_seldom_said_to_differ():
    found = [
        calibrate(
            [run_of(recorded([seed, i], 150), name=str(i)) for i in range(2)],
            ["gain", "loss", "noise", "drift"],
        )
        for seed in range(40)
    ]
    share, _ = coverage(found, {name: TRUTH[name] for name in TRUTH if name != "lag"})
    widened = np.mean([each.widened > 3 for calibration in found for each in calibration.fitted])
    print(f"widened over threefold {widened:.2f}")
    assert share >= 0.9 and widened < 0.12


def test_runs_that_differ():
    def trial(seed):
        gains = np.random.default_rng(seed).normal(2.0, 0.1, 4)
        runs = [run_of(recorded([seed, i], 150, gain=gain), name=str(i)) for i, gain in enumerate(gains)]
        return calibrate(runs, ["gain", "loss", "noise", "drift"])

    assert coverage(map(trial, range(40)), {"gain": 2.0})[0] >= 0.85
