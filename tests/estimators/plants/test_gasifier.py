"""The gasifier: its nominal state, conservation, both scenarios, its estimators and its warnings."""

from dataclasses import replace

import numpy as np
import pytest

from softgauge import Frame, Sensor
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.plants.gasifier import PLANT, FeedLoops, gas
from softgauge_estimators.plants.gasifier.model import FLOWS, build, build_process
from softgauge_estimators.simulation import Scenario, schedule
from tests.estimators.plants.runs import at_rest, estimate, named, simulate

FRACTIONS = {"y_h2o": 0.43889, "y_co2": 0.09201, "y_co": 0.05612, "y_h2": 0.11237, "y_n2": 0.30061}


@pytest.fixture(scope="module")
def nominal():
    return at_rest(build_process())


def low_start():
    return tuned(
        build(), states={name: 0.8 * build().states[name].initial for name in ("c_char", "y_co", "y_h2")}
    )


def test_nominal_state(nominal):
    fractions = FRACTIONS | {"y_h2_dry": 0.20027}
    others = {"c_char": 173.77, "fluidization_number": 6.0035, "u_mf": 0.09593, "pressure": 810600}
    others |= {"rate_char": 0.018181, "rate_h2": 0.027998, "rate_steam": 0.017295}
    others |= {"rate_boudouard": 0.000885, "rate_shift": 0.010702}
    assert nominal["temperature"] == pytest.approx(1204.68, abs=0.3)
    assert {name: nominal[name] for name in fractions} == pytest.approx(fractions, abs=5e-4)
    assert {name: nominal[name] for name in others} == pytest.approx(others, rel=5e-3)
    dry = [100 * nominal[name] / (1 - nominal["y_h2o"]) for name in ("y_co", "y_h2", "y_co2")]
    assert dry == pytest.approx([10.0, 20.0, 16.4], abs=0.05)


def test_gas_properties_and_ergun(nominal):
    y = list(FRACTIONS.values())
    rho, mu, size = gas.density(y, 1204.68, 810600), gas.viscosity(y, 1204.68), 0.745e-3
    archimedes = size**3 * 9.81 * rho * (1000 - rho) / mu**2
    assert (rho, mu, archimedes) == pytest.approx((1.7936, 4.6527e-5, 3354), rel=5e-3)

    def ergun(voidage):
        reynolds = np.roots([1.75 / voidage**3, 150 * (1 - voidage) / voidage**3, -archimedes]).max()
        return reynolds * mu / (rho * size)

    assert (ergun(0.40), ergun(0.45)) == pytest.approx((0.080, 0.120), abs=1e-3)
    assert ergun(0.40) < nominal["u_mf"] < ergun(0.45)


def test_mass_elements_and_heat_are_conserved(nominal):
    coal, air, steam = FLOWS.values()
    moles = nominal["outlet_flow"] * nominal["pressure"] / (8.314 * nominal["temperature"])
    h2o, co2, co, h2, n2 = flows = [moles * nominal[name] for name in FRACTIONS]
    char = nominal["c_char"] * 2.9e-3 / 30
    assert char + nominal["rate_char"] == pytest.approx(0.034979, rel=5e-3)
    assert co2 + co + char == pytest.approx(0.58 * coal / 0.012, rel=1e-6)
    assert h2o + h2 == pytest.approx((steam + 0.11 * coal) / 0.018 + 0.035 * coal / 0.002, rel=1e-6)
    leaving = 0.018 * h2o + 0.044 * co2 + 0.028 * (co + n2) + 0.002 * h2 + 0.012 * char + 0.11 * coal
    assert leaving == pytest.approx(coal + air + steam, rel=1e-6)

    rise = nominal["temperature"] - 298.15
    heat_out = sum(
        n * each.enthalpy(nominal["temperature"]) for n, each in zip(flows, gas.GASES, strict=True)
    )
    heat_out += (17.6 * char + 970 * 0.11 * coal) * rise + 1624 + 1.7e6 * coal
    heat_in = -241800 * (steam + 0.11 * coal) / 0.018 + (1124.8 * air + 2294.4 * steam) * 175 + 2600
    assert heat_out == pytest.approx(heat_in, abs=0.01)


def test_the_sensors_model_rests_where_the_process_does(nominal):
    found = at_rest(build())
    assert found == pytest.approx({name: nominal[name] for name in found}, rel=1e-6)


@pytest.mark.slow
def test_open_loop():
    end = named("gasifier", "open_loop_noisy").at(6000)
    assert end["temperature"] == pytest.approx(1216.07, abs=0.3)
    assert end["y_h2_dry"] == pytest.approx(0.2122, abs=5e-4)
    assert (end["fluidization_number"], end["c_char"]) == pytest.approx((6.096, 151.6), rel=5e-3)


def assert_at_the_set_points(truth, last=1):
    for name, setpoint, band in (
        ("temperature", 1100, 1),
        ("fluidization_number", 7, 0.02),
        ("y_h2_dry", 0.22, 1e-3),
    ):
        assert truth[name][-last:].mean() == pytest.approx(setpoint, abs=band)


@pytest.mark.slow
def test_closed_loop():
    truth = named("gasifier", "closed_loop_noisy").truth
    assert_at_the_set_points(truth)
    ends = [*(3600 * truth[name][-1] for name in FLOWS), truth["c_char"][-1]]
    assert ends == pytest.approx([6.11, 12.88, 10.17, 271], rel=0.02)
    assert truth["temperature"].min() == pytest.approx(1044, abs=1)
    assert truth["fluidization_number"].min() == pytest.approx(5.13, abs=0.02)
    assert (truth["pressure"].min(), truth["pressure"].max()) == pytest.approx((760e3, 829e3), abs=1e3)


@pytest.mark.slow
def test_the_loops_close_on_the_estimates():
    def on_estimates(model):
        sensor, loops = Sensor(build(), "asymptotic"), FeedLoops(model)

        def loop(row):
            estimates = sensor.step(Frame(row.time, row.signals)).estimates
            return loops(row._replace(truth={name: each.value for name, each in estimates.items()}))

        return loop

    run = simulate("gasifier", replace(PLANT.scenario("closed_loop_noisy"), loop=on_estimates))
    assert_at_the_set_points(run.truth, last=300)


UNFILTERED = {"kind": "asymptotic", "smoothing": None}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "estimator", "expected"),
    [
        ("open_loop_noisy", UNFILTERED, (0.024, 0.0025, 0.0020, 0.65, 0.00043)),
        ("closed_loop_noisy", UNFILTERED, (0.028, 0.0026, 0.0019, 0.96, 0.00055)),
        ("open_loop_noisy", "asymptotic", (0.008, 0.0008, 0.0006, 0.65, 0.00014)),
        ("closed_loop_noisy", "asymptotic", (0.012, 0.0009, 0.0007, 0.96, 0.00020)),
        ("open_loop_noisy", "ekf", (0.023, 0.0017, 0.0008, 0.58, 0.00067)),
        ("closed_loop_noisy", "ekf", (0.026, 0.0019, 0.0009, 0.88, 0.00097)),
    ],
)
def test_estimator_errors(scenario, estimator, expected):
    found = estimate(low_start(), named("gasifier", scenario), estimator)
    names = ("fluidization_number", "y_h2_dry", "y_co", "c_char", "rate_char")
    np.testing.assert_array_less([found.rmse(name, after=300) for name in names], 1.5 * np.array(expected))
    if estimator == "ekf":  # the asymptotic observer lags while a set point moves, and says so
        assert found.good_share() >= 0.99


@pytest.mark.parametrize(
    ("parameters", "offset", "expected"),
    [
        ({}, 0.01, {"y_h2_dry": (-0.008, 5e-4), "c_char": (17, 1)}),
        ({"coal_moisture": 0.14, "coal_carbon": 0.55}, 0, {"y_h2_dry": (0.004, 5e-4), "c_char": (-35, 1)}),
        ({"particle_diameter": 1.05 * 0.745e-3}, 0, {"fluidization_number": (-0.087 * 6.0035, 0.01)}),
    ],
)
def test_what_a_wrong_analyser_coal_or_particle_size_costs(parameters, offset, expected):
    run = named("gasifier", "steady")
    run = run._replace(signals=run.signals | {"y_h2o": run.signals["y_h2o"] + offset})
    found = estimate(tuned(build(), parameters=parameters), run, "asymptotic")
    for name, (shift, tolerance) in expected.items():
        assert found.error(name)[-1] == pytest.approx(shift, abs=tolerance)


def test_an_absurd_flow_is_not_good_even_before_a_measurement_can_disagree():
    sensor = Sensor(build())
    for row in PLANT.simulator(Scenario("", 200)).run():
        result = sensor.step(Frame(row.time, row.signals))
    assert result.quality == "good"
    result = sensor.step(Frame(row.time + sensor.period, row.signals | {"steam_flow": 9999.0}))
    assert "outside the model's range: the gas would blow the bed out" in result.reasons


def test_a_warning_comes_before_the_bed_settles():
    def turndown(time):
        return {name: flow * max(1 - time / 600, 0.12) for name, flow in FLOWS.items()}

    model = tuned(build(), parameters={"heater_power": 1700})
    run = simulate("gasifier", Scenario("", 620, turndown, schedule((0, {"heater_power": 1700}))))
    results, number = estimate(model, run).results, run.truth["fluidization_number"]
    warned = np.array([bool(each.alerts) for each in results])
    lost = np.array([any("not fluidized" in reason for reason in each.reasons) for each in results])
    assert number.min() < 0.9
    assert warned[number < 1.9].all() and not warned[number > 2.1].any()
    assert lost[number < 0.95].all() and not lost[number > 1.05].any()


@pytest.mark.parametrize(
    ("flows", "quality", "reason"),
    [
        ({"air_flow": 0.01}, "uncertain", "enough air to burn all the coal"),
        ({"air_flow": 3e-4}, "uncertain", "too little air"),
        ({"air_flow": 0, "steam_flow": 0}, "bad", "no air or steam"),
    ],
)
def test_outside_the_models_range(flows, quality, reason):
    signals = {name: column[0] for name, column in named("gasifier", "steady").signals.items()}
    result = Sensor(build()).step(Frame(0, signals | flows))
    assert result.quality == quality and any(reason in each for each in result.reasons)
