"""The AM2 digester against its closed-form rest points, reference trajectories and estimator errors."""

import numpy as np
import pytest

from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants.digester import DAY, build
from tests.estimators.plants.runs import at_rest, estimate, named

NAMES = ("x1", "x2", "s1", "s2", "methane_flow")


def too_much_biomass():
    starts = {"x1": 1.5 * 0.21966, "x2": 1.5 * 0.46282}
    return tuned(build(), states={name: {"initial": x, "initial_sd": x / 2} for name, x in starts.items()})


@pytest.mark.parametrize(
    ("feed", "expected"),
    [
        ((0.34, 5.8, 52), (0.21966, 0.46282, 1.17184, 2.77670, 35.642)),
        ((0.6, 5.8, 52), (0.16295, 0.41085, 2.36667, 6.43765, 55.835)),
        ((0.6, 9.5, 93.6), (0.33855, 0.79764, 2.36667, 6.43765, 108.399)),
    ],
)
def test_steady_states(feed, expected):
    found = at_rest(build(), **dict(zip(("dilution_rate", "s1_in", "s2_in"), feed, strict=True)))
    assert [found[name] for name in NAMES] == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("scenario", "day", "expected"),
    [
        ("load_steps", 12, (0.1933, 0.4349, 2.0087, 5.9593, 56.496)),
        ("load_steps", 27, (0.1976, 0.5271, 3.7886, 13.6255, 101.875)),
        ("load_steps", 60, (0.2274, 0.4773, 1.1320, 2.6745, 35.711)),
        ("inhibition", 60, (0.2197, 0.4231, 1.1718, 8.1040, 32.580)),
        ("overload", 27, (0.3681, 0.0402, 7.2075, 167.018, 7.894)),
    ],
)
def test_trajectories(scenario, day, expected):
    found = named("digester", scenario).at(day * DAY)
    assert [found[name] for name in NAMES] == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_the_asymptotic_observer_forgets_at_the_washout_rate():
    found = estimate(too_much_biomass(), named("digester", "steady"), "asymptotic")
    for name in ("x1", "x2"):
        assert found.error(name)[960] / found.error(name)[0] == pytest.approx(0.183, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "estimator", "expected"),
    [
        ("load_steps", "asymptotic", (0.0002, 0.0005, 0.0114, 0.0158, 4.96)),
        ("load_steps", "ekf", (0, 0, 0, 0, 0)),
        ("load_steps_noisy", "asymptotic", (0.0012, 0.0013, 0.0118, 0.0157, 4.97)),
        ("load_steps_noisy", "ekf", (0.0003, 0.0005, 0.0013, 0.0016, 0.43)),
        ("inhibition", "asymptotic", (0.0010, 0.0021, 0.0008, 0.0048, 1.01)),
        ("inhibition", "ekf", (0.0001, 0.0005, 0.0005, 0.0006, 0.11)),
    ],
)
def test_estimator_errors(scenario, estimator, expected):
    # The figures are the estimators' own. A sensor doubts a jump for two steps before it follows it.
    found = estimate(too_much_biomass(), named("digester", scenario), estimator, rules={"spike": 0})
    errors = [found.rmse(name, after=20 * DAY) for name in ("x1", "x2", "mu1", "mu2", "methane_flow")]
    np.testing.assert_array_less(errors, 1.5 * np.array(expected) + [0.0005, 0.0005, 0.0005, 0.0005, 0.05])


@pytest.mark.parametrize("estimator", ["ekf", pytest.param("asymptotic", marks=pytest.mark.slow)])
def test_an_overload_is_announced_and_a_washout_is_not_good(estimator):
    found = estimate(build(), named("digester", "overload"), estimator)
    warned = next(each.time for each in found.results if each.alerts)
    assert 10 * DAY < warned < 11 * DAY
    assert found.results[-1].estimates["mu2"].quality != "good"
    assert any("methanogens have washed out" in reason for reason in found.results[-1].reasons)
