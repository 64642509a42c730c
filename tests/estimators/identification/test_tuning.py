import math

import numpy as np
import pytest
from scipy import signal

from softgauge_estimators.control import LoopContext, LoopState, build_controller
from softgauge_estimators.identification.margins import margins
from softgauge_estimators.identification.process import Process
from softgauge_estimators.identification.tuning import Gains, imc, itae, simc, tunings

FREQUENCY = np.geomspace(1e-4, 1e2, 5000)
COOLED_REACTOR = Process(-0.54, 63, 4.8)


def test_rules_give_the_published_settings():
    pi, pid = imc(COOLED_REACTOR, 63)
    assert pi[:2] == pytest.approx((-1.72, 63), rel=1e-3)
    assert pid == pytest.approx((65.4 / (-0.54 * 65.4), 65.4, 63 * 4.8 / 130.8))
    assert itae(COOLED_REACTOR)[0].gain == pytest.approx(-14.9, abs=0.05)


def test_simc_has_its_known_margins():
    """With the reset time on the lag, the loop is exp(-s)/(2 s) whatever the process."""
    process = Process(3.0, 4.0, 1.0)
    loop = process.frequency_response(FREQUENCY) * simc(process, 1.0).frequency_response(FREQUENCY)
    assert margins(loop) == pytest.approx((math.pi, 90 - math.degrees(0.5)), rel=1e-4)


@pytest.mark.parametrize("damping", [0.4, 1.25])
def test_simc_cancels_both_poles(damping):
    process = Process(3.0, 2.0, 1.0, damping)
    gain, reset, derivative = simc(process, 1.0)
    s = 1j * FREQUENCY
    loop = process.frequency_response(FREQUENCY) * gain * (1 + 1 / (reset * s) + derivative * s)
    assert loop == pytest.approx(np.exp(-s) / (2 * s))


def test_a_loop_without_a_crossover_has_an_infinite_margin():
    loop = Process(1.0, 5.0).frequency_response(FREQUENCY) * Gains(0.5).frequency_response(FREQUENCY)
    assert margins(loop) == (math.inf, math.inf)


@pytest.mark.parametrize("form", ["P", "PI", "PID"])
@pytest.mark.parametrize(("share", "stable"), [(0.9, True), (1.1, False)])
def test_the_gain_margin_is_where_our_controller_turns_unstable(form, share, stable):
    tuning = next(each for each in tunings(Process(-2.0, 40, 20), None, 0.5) if each.gains.form == form)
    table = {key: value for key, value in tuning.gains._asdict().items() if value}
    table["gain"] *= share * tuning.margins.gain
    controller = build_controller(table, LoopContext("y", "u", 0.5))
    (numerator,), denominator, _ = signal.cont2discrete(([-2.0], [40, 1]), 0.5)
    memory, moves, outputs = None, [0.0] * 41, [0.0]
    for step in range(3000):
        memory, move, _ = controller.step(
            memory, LoopState(0.5, float(step > 0), moves[-1], {"y": outputs[-1]})
        )
        moves.append(move)
        outputs.append(numerator[1] * moves[-41] - denominator[1] * outputs[-1])
    assert (np.ptp(outputs[-500:]) < np.ptp(outputs[500:1000])) == stable


@pytest.mark.parametrize("dead_time", [0, 0.3, 10, 100, 1000])
def test_imc_and_simc_are_robust_and_slow_down_in_order(dead_time):
    found = tunings(Process(5.0, 100, dead_time), None, 1.0)
    assert all(each.robust for each in found if each.rule != "ITAE" and each.speed != "aggressive")
    for fast, middle, slow in zip(found[::3], found[1::3], found[2::3], strict=True):
        assert fast.gains.gain > middle.gains.gain > slow.gains.gain > 0
