import numpy as np
import pytest
from scipy import signal

from softgauge_estimators.control import LoopContext, LoopState, build_controller
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.expressions import sqrt
from softgauge_estimators.model.language import Model
from tests.estimators.control.toy import DMC, INTEGRATING, PI, PROPORTIONAL, Rig


def open_loop(table, period, setpoints, **values):
    controller, memory, outputs = build_controller(table, LoopContext("y", "u", period)), None, [0.0]
    for index, setpoint in enumerate(setpoints):
        now = {name: series[index] for name, series in values.items()}
        memory, output, _ = controller.step(memory, LoopState(period, setpoint, outputs[-1], now))
        outputs.append(output)
    return np.array(outputs[1:])


TIME = np.arange(0, 20, 0.005)
WAVE, STILL = 1 - np.cos(TIME), np.zeros_like(TIME)


def test_pid_is_its_transfer_function():
    table = {"gain": 2, "reset_time": 4, "derivative_time": 1.5, "derivative_filter": 5}
    _, derivative, _ = signal.lsim(([1.5, 0], [0.3, 1]), WAVE, TIME)
    pi = 2 * (WAVE + (TIME - np.sin(TIME)) / 4)
    assert open_loop(table, 0.005, STILL, y=-WAVE) == pytest.approx(pi + 2 * derivative, abs=0.02)
    assert open_loop(table, 0.005, WAVE, y=STILL) == pytest.approx(pi, abs=0.02)
    on_error = open_loop(table | {"derivative_on": "error"}, 0.005, WAVE, y=STILL)
    assert on_error == pytest.approx(pi + 2 * derivative, abs=0.02)


def test_feedforward_is_a_delayed_lead_lag():
    table = {"kind": "feedforward", "feedforward": {"d": {"gain": -3, "lead": 2, "lag": 0.5, "delay": 1}}}
    _, expected, _ = signal.lsim(([-6, -3], [0.5, 1]), WAVE, TIME)
    assert open_loop(table, 0.005, STILL, y=STILL, d=7 + WAVE)[200:] == pytest.approx(
        expected[:-200], abs=0.05
    )


def test_feedforward_with_a_lead_cancels_a_load_that_static_feedforward_only_trims():
    peaks = []
    for terms in ({}, {"load": {"gain": -0.5}}, {"load": {"gain": -0.5, "lead": 5}}):
        rig = Rig({**PI, "feedforward": terms}).run(5, 100)
        rig.values["load"] = 10.0
        peaks.append(np.abs(np.subtract(rig.run(150, 100).waters, 100)).max())
    assert peaks[0] > 2 * peaks[1] > 10 * peaks[2]


def test_p_alone_leaves_the_textbook_offset():
    assert Rig(PROPORTIONAL["p"]).run(300, 110).waters[-1] == pytest.approx(100 + 10 * 4 / 5)


def test_the_precompensator_reaches_the_set_point():
    assert Rig(PROPORTIONAL["precompensated"]).run(300, 110).waters[-1] == pytest.approx(110)


def test_placed_gains_agree_with_scipy():
    slopes = np.array([[-0.2, 0, 0], [0.05, -0.05, 0], [0, -1, 0]])
    a, b, *_ = signal.cont2discrete((slopes, np.array([[0.4], [0], [0]]), np.eye(3), np.zeros((3, 1))), 1.0)
    a[2], b[2] = [0, -1, 1], 0
    expected = signal.place_poles(a, b, np.exp([-0.2, -0.06 + 0.02j, -0.06 - 0.02j])).gain_matrix[0]
    assert Rig(INTEGRATING["placed"]).controller.gains == pytest.approx(expected)


def test_inversion_gives_the_error_a_double_pole():
    rig = Rig({"kind": "inversion", "gain": 0.05, "transfer": 0}).run(150, 110)
    elapsed = 0.05 * np.arange(1, 151)
    assert rig.waters == pytest.approx(110 - 10 * (1 + elapsed) * np.exp(-elapsed), abs=0.35)


def test_inversion_follows_its_approach():
    rig = Rig({"kind": "inversion", "gain": 0.2, "approach": 100, "transfer": 0}).run(200, 120)
    assert rig.waters[40:] == pytest.approx(120 - 20 * np.exp(-np.arange(41, 201) / 100), abs=0.03)


@pytest.mark.parametrize(("setpoint", "valve"), [(3.0, 0.09), (-50.0, 1.0), (50.0, 0.0)])
def test_inversion_solves_for_an_input_that_is_not_linear(setpoint, valve):
    model = Model("tank")
    level, opening = model.state("level", "m", initial=4), model.input("valve", "1")
    model.derivative(level, model.parameter("inflow", "m/s", 9) - sqrt(opening * level))
    table = {"kind": "inversion", "gain": 0.1, "transfer": 0}
    controller = build_controller(table, LoopContext("level", "valve", 1.0, (0, 1), model))
    move = controller.step(None, LoopState(1.0, setpoint, 0.0, {"level": 4.0, "inflow": 0.5}))
    assert (move.output, move.held) == (pytest.approx(valve), False)


def test_dmc_with_preview_moves_before_the_set_point_does():
    errors = []
    for preview in (False, True):
        rig, plan = Rig({**DMC, "preview": preview}), np.repeat([100.0, 110.0], [60, 400])
        for now in range(200):
            rig.run(1, plan[now], preview=lambda ahead, now=now, plan=plan: plan[now + round(ahead)])
        assert (rig.outputs[55] > 51) == preview
        errors.append(np.abs(rig.waters - plan[1:201]).sum())
    assert errors[1] < 0.6 * errors[0]


def test_a_schedule_switches_late_in_both_directions_and_without_a_bump():
    zones = [{"gain": gain, "reset_time": 1} for gain in (1, 3)]
    table = {"kind": "scheduled", "zones": zones, "boundaries": [10], "hysteresis": 2, "by": "level"}
    levels = [9, 9, 11, 13, 11, 9, 7, 11]
    outputs = open_loop(table, 1.0, [1] * 8, y=[0] * 8, level=levels)
    assert np.diff(outputs) == pytest.approx([1, 1, 3, 3, 3, 1, 1])
    smooth = np.diff(open_loop(table | {"smoothing": 2}, 1.0, [1] * 6, y=[0] * 6, level=[9] + [20] * 5))
    assert smooth == pytest.approx(3 - 2 * np.exp(-np.arange(1, 6) / 2))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "pdi"}, "controller.kind: unknown controller 'pdi'"),
        ({"gain": 0}, "controller.gain: must not be 0"),
        ({**PI, "reset_tme": 3}, "did you mean 'reset_time'"),
        ({**PI, "limits": [100, 0]}, "controller.limits: the low limit"),
        ({**DMC, "horizon": 1}, "controller.horizon: ends within the dead time"),
        ({"kind": "feedforward"}, "controller.feedforward: is required"),
        ({"kind": "scheduled", "zones": [PI, PI], "boundaries": []}, "2 zones need 1"),
        ({"kind": "scheduled", "zones": [PI, {}], "boundaries": [1]}, "controller.zones.1.gain: is required"),
        ({"kind": "state_feedback"}, "give either poles"),
        ({"kind": "state_feedback", "poles": [-1, -1]}, "needs 3 poles"),
        ({"kind": "state_feedback", "weights": {"watr": 1}}, "controller.weights: unknown state 'watr'"),
        ({"kind": "state_feedback", "weights": {"water": 1}}, "cannot control these states"),
    ],
)
def test_a_wrong_table_is_named(table, message):
    with pytest.raises(InputError, match=message):
        Rig(table)
