"""What the analysis says about learning, drifts and nonlinearity, against answers worked out another way."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from softgauge import Frame, Model, Sensor, exp
from softgauge_estimators.model.tuning import tuned
from tests.estimators.analysis.test_study import reactor, studied


def nitrifier(measure_biomass=False):
    """The substrate shows only the product of the growth rate and the slow biomass."""
    model = Model("nitrifier", period="5 min", time_unit="d")
    biomass = model.state("biomass", "g/m^3", initial=140, initial_sd=40, bounds=(0, None))
    ammonia = model.state("ammonia", "g/m^3", initial=1, bounds=(0, None))
    rate = model.parameter("growth", "1/d", 0.5, sd=0.2, drift=0.1, relative=True)
    growth = rate * ammonia / (1 + ammonia) * biomass
    model.derivative(biomass, growth - 0.1 * biomass)
    model.derivative(ammonia, 1.5 * (40 - ammonia) - growth / 0.24)
    model.measure(ammonia, noise=0.2)
    if measure_biomass:
        model.measure(biomass, noise=5)
    return model


def test_a_rate_and_a_biomass_trade_off_until_one_is_measured():
    found = studied(nitrifier())
    assert found.observability.rank == found.observability.unknowns
    (trade_off,) = found.trade_offs
    assert trade_off.names == ["growth", "biomass"] and trade_off.correlation < -0.9
    assert trade_off.until is None or trade_off.until > 86400
    assert studied(nitrifier(measure_biomass=True)).trade_offs == reactor().trade_offs == []


def test_a_state_that_only_follows_a_parameter_is_no_trade_off():
    model = Model("follower")
    level, seen = model.state("level", "m", initial=1), model.state("seen", "m", initial=1)
    model.derivative(level, model.parameter("inflow", "m/s", 1, drift=1e-3) - level)
    model.derivative(seen, 1 - seen)
    model.measure(seen, noise=0.01)
    assert studied(model).trade_offs == []


def test_the_time_to_halve_an_sd_is_that_of_averaging():
    """After n readings of noise 20 the variance is 1 / (1 + n / 400), which is a quarter at n = 1200."""
    model = Model("constant")
    amount = model.parameter("amount", "kg", 5, sd=1, drift=0)
    model.measure(2 * amount, name="scale", unit="kg", noise=40)
    (found,) = studied(model, duration=3200).learning
    assert found == ("amount", 1, pytest.approx(1 / 3, rel=1e-3), pytest.approx(1200, rel=0.08))
    assert studied(model, duration=1000).learning[0].halved_after is None


def two_lags(shape=lambda x: x, reading=lambda x: x, **keywords):
    model = Model("lags", period=1, time_unit="min", **keywords)
    first = model.state("first", "1", initial=1, initial_sd=0.5, bounds=(0, None))
    second = model.state("second", "1", initial=1, initial_sd=0.5, drift=0.02)
    bias = model.parameter("bias", "1", 0, sd=0.1, drift=0.01)
    model.derivative(first, 6 * (model.input("u", "1", nominal=1) - shape(first)))
    model.derivative(second, 3 * (first + bias - second))
    model.measure(reading(second), name="y", unit="1", noise=0.01)
    return model


def test_a_default_drift_is_reported_as_drift_takes_it():
    model = two_lags()
    first, second, _ = studied(model).drifts
    assert (first.is_default, second.is_default, second.in_force) == (True, False, pytest.approx(0.02))
    sds = []
    for each in (model, tuned(model, states={"first": {"drift": first.in_force}})):
        sensor = Sensor(each)
        sds.append(
            [sensor.step(Frame(time, {"u": 1, "y": 1})) for time in range(99)][-1].estimates["first"].sd
        )
    assert sds[0] == pytest.approx(sds[1], rel=1e-9)


def test_the_suggested_drifts_keep_their_promise():
    found = studied(two_lags())
    first, _, bias = found.drifts
    assert first.suggested * np.sqrt(1 / 6 / 2) == pytest.approx(0.1 * 0.5)  # the sd of a lag on white noise
    assert bias.suggested * np.sqrt(found.duration / 60) == pytest.approx(0.1)


@pytest.mark.parametrize("batch", [False, True])
def test_a_linear_model_measures_zero(batch):
    assert studied(two_lags(batch=batch)).nonlinearity == (0, 0, 0, [], "ekf")


@pytest.mark.parametrize("seed", range(4))
def test_a_random_linear_model_measures_zero_even_if_stiff_or_unstable(seed):
    random, model = np.random.default_rng(seed), Model("linear")
    x = [model.state(f"x{i}", "1", initial=random.normal()) for i in range(4)]
    u = model.input("u", "1", nominal=2)
    for state, speed in zip(x, 10 ** random.uniform(-3, 2, 4), strict=True):
        model.derivative(state, speed * (u - state + sum(random.normal(0, 0.3) * each for each in x)))
    model.measure(x[0] - x[1], name="y", unit="1", noise=0.01)
    assert studied(model).nonlinearity[:3] == (0, 0, 0)


def test_the_controllability_measure_is_that_of_scipy():
    found = studied(two_lags(shape=lambda x: x**5))
    times = np.linspace(0, found.duration / 60, 2000)

    def covariance(shape):
        def slopes(t, x, u):
            return [6 * (u - shape(x[0])), 3 * (x[0] - x[1])]

        runs = [
            solve_ivp(slopes, (0, times[-1]), [1, 1], t_eval=times, args=(u,), rtol=1e-9) for u in (0.9, 1.1)
        ]
        return sum((each.y - 1) @ (each.y - 1).T for each in runs)

    actual, linear = covariance(lambda x: x**5), covariance(lambda x: 1 + 5 * (x - 1))
    expected = np.linalg.norm(actual - linear) / max(map(np.linalg.norm, (actual, linear)))
    assert expected > 0.005
    assert found.nonlinearity.controllability == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(("sd", "advice"), [(0.1, "ekf"), (0.7, "ukf"), (2, "mhe")])
def test_the_advice_follows_the_curvature_over_the_error(sd, advice):
    """Errors of ±s in the x of exp(x) give a covariance of (e^s - 1)^2 + (e^-s - 1)^2, against 2 s^2."""
    model = Model("curved")
    x = model.parameter("x", "1", 0, sd=sd, drift=0)
    model.measure(exp(x), name="y", unit="1", noise=1e5)
    found = studied(model).nonlinearity
    expected = 1 - 2 * sd**2 / (np.expm1(sd) ** 2 + np.expm1(-sd) ** 2)
    assert (found.observability, found.running) == pytest.approx((expected, expected), abs=1e-3)
    assert (found.controllability, found.advice) == (None, advice)
