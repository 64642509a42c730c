"""Margins and root loci against python-control, and against where the real controller turns unstable."""

import control
import numpy as np
import pytest

from softgauge import InputError, Model
from softgauge_estimators.closed_loop import Trial
from softgauge_estimators.control import LoopContext, build_controller
from softgauge_estimators.control.changes import Change
from softgauge_estimators.control.connection import Connection
from softgauge_estimators.control.linearisation import linearised_loops
from softgauge_estimators.identification.loop import LinearProcess
from softgauge_estimators.identification.process import Process
from softgauge_estimators.simulation import Scenario

s = control.tf("s")


def pid(gain, reset_time=None, derivative_time=0):
    return gain * (
        1 + (1 / (reset_time * s) if reset_time else 0) + derivative_time * s / (1 + derivative_time * s / 10)
    )


def delay(seconds):
    return control.tf(*control.pade(seconds, 6))


def assert_margins(loop, expected):
    gain, phase, gain_frequency, phase_frequency = control.margin(expected)
    assert loop.gain_margin == pytest.approx((gain, gain_frequency), rel=1e-3)
    assert loop.phase_margin == (
        pytest.approx((phase, phase_frequency), rel=1e-3) if np.isfinite(phase) else None
    )
    assert loop.is_stable == (control.feedback(expected).poles().real.max() < 0)


@pytest.mark.parametrize("seed", range(12))
def test_an_identified_process_under_a_random_controller(seed):
    random = np.random.default_rng(seed)
    gain, lag = random.choice([-1, 1]) * 10 ** random.uniform(-3, 3), 10 ** random.uniform(-1, 3)
    process = Process(gain, lag, lag * random.uniform(0.05, 0.5), [None, 0.5, 1.5][seed % 3])
    keys = {"gain": random.uniform(0.3, 4) / gain, "reset_time": 2 * lag, "derivative_time": lag / 8}
    keys = dict(list(keys.items())[: 1 + seed // 4])
    controller = build_controller(keys, LoopContext("y", "u", lag / 50))
    (loop,) = controller.loops(LinearProcess.identified({"y": process}, lag / 50), {})
    lags = lag * s + 1 if process.damping is None else (lag * s) ** 2 + 2 * process.damping * lag * s + 1
    assert_margins(loop, pid(**keys) * gain / lags * delay(process.dead_time + lag / 100))


def heater(growth=-1):
    """At the set point of 4 the jacket's square has a slope of 4."""
    model = Model("heater", period=0.1)
    steam = model.input("steam", "1", nominal=1, span=(-100, 100), delay=0.5)
    jacket, water = model.state("jacket", "1", initial=1), model.state("water", "1", initial=1)
    model.derivative(jacket, (steam - jacket) / 3)
    model.derivative(water, (jacket**2 + growth * water) / 20)
    model.measure(jacket, noise=0.01, delay=0.2)
    model.measure(water, noise=0.01, delay=1)
    return model


def connected(model, **keys):
    table = {"controlled": "water", "manipulated": "steam", "feedback": "measured", "setpoint": 4.0} | keys
    return Connection(table, model, model.period, "loop")


INNER = {"controlled": "jacket", "gain": 2, "reset_time": 3, "derivative_time": 0.3}
CASCADE = {"kind": "cascade", "gain": 0.6, "reset_time": 15, "inner": INNER}
JACKET, WATER = 1 / (3 * s + 1), 4 / (20 * s + 1)


def test_a_model_is_linearised_on_its_set_point():
    point, (loop,) = linearised_loops(connected(heater(), gain=0.5, reset_time=20), {})
    assert point == pytest.approx({"water": 4, "steam": 2})
    expected = pid(0.5, 20) * JACKET * WATER * delay(1.55)
    assert_margins(loop, expected)
    assert linearised_loops(connected(heater(), gain=0.5), {"steam": 3}).operating_point[
        "water"
    ] == pytest.approx(9)

    def slowest(poles):
        return np.sort_complex(poles[np.abs(poles) < 2].round(7))

    assert slowest(loop.root_locus(5)[-1]) == pytest.approx(
        slowest(control.feedback(5 * expected).poles()), abs=1e-5
    )
    assert slowest(loop.zeros()) == pytest.approx([-1 / 20])


def test_the_outer_loop_of_a_cascade_has_the_inner_one_closed():
    inner, outer = linearised_loops(connected(heater(), **CASCADE), {}).loops
    inner_loop = pid(2, 3, 0.3) * JACKET * delay(0.75)
    assert_margins(inner, inner_loop)
    # The inner derivative acts on the measurement, so the set point passes only the PI.
    frequency = np.geomspace(1e-3, 3, 3000)
    forward, back = pid(0.6, 15) * pid(2, 3) * JACKET * WATER * delay(1.55), 1 + inner_loop
    gain, phase, *_ = control.margin(
        control.frd(forward(1j * frequency) / back(1j * frequency), frequency, smooth=True)
    )
    assert (outer.gain_margin.margin, outer.phase_margin.margin) == pytest.approx((gain, phase), rel=1e-3)


@pytest.mark.parametrize(("share", "stable"), [(0.93, True), (1.07, False)])
def test_the_simulated_cascade_turns_unstable_at_its_outer_gain_margin(share, stable):
    margin = linearised_loops(connected(heater(), **CASCADE), {"steam": 1}).loops[1].gain_margin.margin
    connection = connected(heater(), **CASCADE | {"gain": 0.6 * share * margin, "setpoint": 1.0})
    assert linearised_loops(connection, {}).loops[1].is_stable == stable
    trial = Trial(heater(), Scenario("", 200), {"loop": connection}, [Change(1, "setpoint", 1, 1e-4)])
    water = [row.truth["water"] for row in trial.run()]
    assert (np.ptp(water[-400:]) < np.ptp(water[400:800])) == stable


@pytest.mark.parametrize("gain", [0.2, 0.4, 1.5])
def test_an_unstable_process_needs_enough_gain(gain):
    connection = connected(heater(growth=1), gain=gain, setpoint=-4.0)
    (loop,) = linearised_loops(connection, {}).loops
    assert_margins(loop, gain * JACKET * 4 / (20 * s - 1) * delay(1.55))


def test_a_level_is_held_by_a_direct_acting_controller_only():
    model = Model("tank", period=1)
    level = model.state("water", "m", initial=4)
    model.derivative(level, (3 - model.input("steam", "1", nominal=1)) / 50)
    point, (loop,) = linearised_loops(connected(model, gain=-2, reset_time=100, setpoint=None), {})
    assert point == pytest.approx({"water": 4, "steam": 3})
    assert_margins(loop, pid(2, 100) / (50 * s) * delay(0.5))
    assert not linearised_loops(connected(model, gain=2, reset_time=100), {}).loops[0].is_stable


def test_state_feedback_is_cut_at_the_actuator():
    connection = connected(
        heater(), kind="state_feedback", feedback="estimated", setpoint=1.0, poles=[-0.1, -0.2, -0.4]
    )
    (loop,) = linearised_loops(connection, {}).loops
    on_jacket, on_water, on_integral = connection.controller.gains
    assert_margins(loop, (on_jacket + (on_water - on_integral / s) * WATER / 2) * JACKET * delay(0.55))


@pytest.mark.parametrize(
    ("keys", "inputs", "message"),
    [
        ({"setpoint": -1.0}, {}, "no value of steam holds"),
        ({"limits": [0, 1.5]}, {}, "needs steam = 2, which is outside"),
        ({}, {"steam": 0}, "no effect on water"),
        ({"kind": "inversion"}, {}, "no fixed linear law"),
    ],
)
def test_a_loop_that_cannot_be_studied_says_why(keys, inputs, message):
    with pytest.raises(InputError, match=message):
        linearised_loops(connected(heater(), gain=1, **keys), inputs)
