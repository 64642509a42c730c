"""The comparison of observers on the reactor, against the figures of Botero (2010, chapter 4)."""

import numpy as np
import pytest

from softgauge import Sensor
from softgauge_estimators.model.tuning import tuned, with_fixed_parameters
from tests.estimators.reactor import PLANT, errors, rms, rows, run

pytestmark = pytest.mark.slow

QUICK = 6
"""The published estimators of the parameters have a natural frequency of 10 per minute."""
SLIDING = {
    "kind": "sliding",
    "time_constant": 800,
    "follow": ["jacket_temperature"],
    "switching_gain": {"temperature": 0.05},
    "boundary": {"temperature": 0.01},
}


def published(estimator, *, kalman=False, fixed=False):
    """All start at 0.9 of the concentration, and the classical observer at 0.99 of the temperature."""
    states, signals = {"c_a": {"initial": 0.9 * 1105.28}, "temperature": {"initial": 0.99 * 310.655}}, None
    model = PLANT.build()
    if kalman:
        # P(0) = Q = I and R = 1 with time in minutes. The jacket's balance is not believed, only its reading.
        states = {name: start | {"initial_sd": 1, "drift": 60**-0.5} for name, start in states.items()}
        states["jacket_temperature"] = {"drift": 100}
        signals = {name: {"noise": 0} for name in model.inputs} | {
            "temperature": {"noise": 10**0.5},
            "jacket_temperature": {},
        }
    model = tuned(model, states=states)
    return Sensor(with_fixed_parameters(model) if fixed else model, estimator, signals=signals)


def cascade(observer, time_constant=QUICK):
    return published(
        {"kind": "cascade", "time_constant": time_constant, "observer": observer}, kalman=observer == "ekf"
    )


DESIGNS = {
    "Luenberger": lambda: published("luenberger"),
    "Kalman": lambda: published("ekf", kalman=True, fixed=True),
    "sliding": lambda: published(SLIDING),
    "asymptotic": lambda: published("asymptotic"),
    "Luenberger cascade": lambda: cascade("luenberger"),
    "Kalman cascade": lambda: cascade("ekf"),
    "sliding cascade": lambda: cascade(SLIDING),
}


def iae(name, scenario):
    """In mol/m^3 times minutes."""
    return np.abs(errors(run(DESIGNS[name](), rows(scenario)), rows(scenario))).sum() * 6 / 60


@pytest.mark.parametrize(
    ("name", "scenario", "continuous", "botero"),
    [
        ("Luenberger", "upsets", 91124, 93272),  # his table 4.4
        ("Kalman", "upsets", 95030, 94247),  # table 4.4
        ("asymptotic", "upsets", 1851, 1846),  # table 4.7
        ("Luenberger cascade", "upsets", 1109, 1052),  # table 4.5
        ("Kalman cascade", "upsets", 1811, 1785),  # table 4.5
        ("asymptotic", "simultaneous", 2288, None),  # he gives none
        ("Luenberger cascade", "simultaneous", 1338, 1219),  # table 4.6
        ("Kalman cascade", "simultaneous", 2182, 2109),  # table 4.6
    ],
)
def test_iae(name, scenario, continuous, botero):
    """`continuous` is not published: it is from a separate simulation of his equations in continuous time.

    That simulation was made when the plant was specified, and is not part of this project. The
    upsets' time constants were chosen to fit his figures, so the agreement with those is partly a fit.
    """
    found = iae(name, scenario)
    assert found == pytest.approx(continuous, rel=0.05)
    if botero:
        assert found == pytest.approx(botero, rel=0.06 if scenario == "upsets" else 0.13)


@pytest.mark.parametrize(
    ("build", "limits"),
    [
        (lambda: published("cascade"), {"c_a": 2.5, "k0": 0.025, "ua": 0.015}),
        (lambda: cascade("luenberger"), {"c_a": 2.5}),
        (lambda: published("asymptotic"), {"c_a": 3}),
    ],
    ids=["cascade", "quick cascade", "asymptotic"],
)
def test_noisy_upsets(build, limits):
    """Botero gives no errors with noise. The limits are 1.4 to 1.9 times the separate simulation's."""
    data = rows("upsets_noisy")
    results, data = run(build(), data)[1000:], data[1000:]
    for name, limit in limits.items():
        assert (
            rms(errors(results, data, name) / [1 if name == "c_a" else row.truth[name] for row in data])
            < limit
        )


def test_fixed_parameters_fail_and_say_so():
    data = rows("upsets_noisy")
    results = run(published("luenberger"), data)
    wrong, good = errors(results, data), np.array([each.quality == "good" for each in results])
    assert rms(wrong[1000:]) > 40
    assert np.mean(good[np.abs(wrong) > 40]) < 0.01
