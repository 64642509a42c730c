"""The column of Fernández Zavala (1996): equilibrium, published profile, laboratory runs, other columns."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

from softgauge import Frame, InputError, Sensor
from softgauge_estimators.model.system import System
from softgauge_estimators.plants.column import PLANT, build
from softgauge_estimators.plants.column.equilibrium import METHANOL_WATER, Mixture
from softgauge_estimators.simulation import Scenario, Simulator, schedule
from tests.estimators.plants.runs import at_rest, estimate, named, record, simulate

VLE = METHANOL_WATER.at(83.1)
BENZENE_TOLUENE = {
    "light": {"antoine": [13.78, 2727, -55.6], "molar_volume": 100},
    "heavy": {"antoine": [13.93, 3057, -55.5], "molar_volume": 100},
    "wilson": [0, 0],
}
LABORATORY = ("tray_10", "tray_8", "tray_6", "tray_5", "tray_3", "tray_1", "reboiler")


def fractions(model):
    return [name for name in model.states if name.startswith("x_")]


@pytest.mark.parametrize(
    ("x", "y", "temperature"),
    [(0, 0, 94.783), (0.1, 0.4443, 81.809), (0.4, 0.7368, 70.036), (0.8, 0.9167, 62.656), (1, 1, 59.670)],
)
def test_equilibrium(x, y, temperature):
    assert VLE.vapor(x) == pytest.approx(y, abs=2e-4)
    assert VLE.temperature(x) == pytest.approx(temperature, abs=0.005)


@pytest.mark.parametrize("pressure", [20, 101.325, 500])
def test_an_ideal_mixture_obeys_raoult(pressure):
    curves = Mixture(**BENZENE_TOLUENE).at(pressure)
    for x in np.linspace(0, 1, 11).tolist():
        kelvin = curves.temperature(x) + 273.15
        light, heavy = math.exp(13.78 - 2727 / (kelvin - 55.6)), math.exp(13.93 - 3057 / (kelvin - 55.5))
        assert x * light + (1 - x) * heavy == pytest.approx(pressure, rel=1e-4)
        assert curves.vapor(x) == pytest.approx(x * light / pressure, abs=1e-4)


def test_an_azeotrope_boils_lowest_where_the_vapour_equals_the_liquid():
    light = {"antoine": [16.9, 3796, -42.2], "molar_volume": 58.7}
    curves = Mixture(light=light, heavy=METHANOL_WATER.heavy, wilson=(380, 950)).at(101.325)
    x = brentq(lambda x: curves.vapor(x) - x, 0.5, 0.99)
    assert curves.temperature(x) < min(curves.temperature(x - 0.05), curves.temperature(x + 0.05))


def test_the_published_steady_state():
    found = named("column", "steady").at(1800)
    profile = [0.114512, 0.275050, 0.357611, 0.381860, 0.388067, 0.389607, 0.389986, 0.391025, 0.394314]
    profile += [0.404687, 0.436997, 0.534130]
    holdups = [60, *[0.92071] * 5, 0.31595, *[0.33104] * 5]
    assert [found[name] for name in build().states] == pytest.approx(profile + holdups, abs=1e-4)


@pytest.mark.parametrize(
    ("scenario", "time", "products", "temperatures"),
    [
        ("reflux_step", 0, (0.81064, 0.12970), (66.894, 70.198)),
        ("reflux_step", 600, (0.93216, 0.13154), (62.078, 70.001)),
        ("reflux_step", 7200, (0.97800, 0.24924), (60.427, 68.976)),
        ("feed_step", 1200, (0.80782, 0.01012), (67.012, 71.089)),
        ("feed_oscillation", 0, (0.94068, 0), (61.764, 94.595)),
    ],
)
def test_trajectories(scenario, time, products, temperatures):
    found = named("column", scenario).at(time)
    assert (found["x_distillate"], found["x_bottoms"]) == pytest.approx(products, abs=2e-4)
    assert (found["temperature_tray_10"], found["temperature_tray_3"]) == pytest.approx(
        temperatures, abs=0.01
    )


@pytest.mark.parametrize(
    ("scenario", "measured", "modelled", "mismatch"),
    [
        (
            "reflux_step",
            [(67.0, 67.5, 69.0, 70.1, 70.8, 73.4, 81.9), (-5.7, -4.8, -4.0, -1.15, -1.5, -1.65, -1.0)],
            [
                (62.49, 66.89, 69.64, 70.00, 70.04, 70.20, 72.78, 79.73),
                (-2.50, -6.47, -7.61, -4.34, -1.10, -1.22, -2.80, -5.49),
            ],
            (1.26, 2.65),
        ),
        (
            "feed_step",
            [(68.0, 70.1, 71.4, 73.4, 74.4, 75.8, 83.1), (-0.85, -1.8, -2.8, -3.4, -4.1, -3.2, -0.95)],
            [
                (67.81, 79.63, 82.30, 82.32, 89.27, 94.34, 94.76, 94.78),
                (-5.32, -12.73, -12.66, -12.31, -19.23, -24.10, -21.38, -13.45),
            ],
            (14.87, 0.86),
        ),
    ],
)
def test_the_model_beside_the_laboratory_column(scenario, measured, modelled, mismatch):
    def temperatures(time):
        truth = named("column", scenario).at(time)
        return [
            VLE.temperature(truth["x_distillate"]),
            *(truth[f"temperature_{each}"] for each in LABORATORY),
        ]

    before, after = np.array([temperatures(0), temperatures(7200)])
    assert np.array([before, after - before]) == pytest.approx(np.array(modelled), abs=0.02)
    gaps = np.array([before[1:], after[1:]]) - np.cumsum(measured, axis=0)
    assert np.sqrt(np.mean(gaps**2, axis=1)) == pytest.approx(mismatch, abs=0.05)


def test_what_the_laboratory_temperatures_say_about_the_products():
    def liquid(temperature):
        return brentq(lambda x: VLE.temperature(x) - temperature, 0, 1)

    assert [VLE.vapor(liquid(t)) for t in (67.0, 61.3, 68.0)] == pytest.approx(
        [0.808, 0.953, 0.784], abs=1e-3
    )
    assert [liquid(t) for t in (81.9, 83.1)] == pytest.approx([0.099, 0.084], abs=1e-3)


@pytest.mark.parametrize(
    ("inputs", "slowest", "fastest"),
    [
        ({"reflux_ratio": 0.21, "feed_composition": 0.39}, 0.017, 8.5),
        ({"reflux_ratio": 1.5, "vapor_flow": 1.8}, 0.039, 26),
    ],
)
def test_stiffness(inputs, slowest, fastest):
    system, rest = System(build()), at_rest(build(), **inputs)
    x, u = (
        [rest.get(name, 0) for name in system.names],
        [inputs.get(i.name, i.nominal) for i in system.inputs],
    )
    jacobian = system.kernel(ca.jacobian(system.f, system.x)).parts(x, u, system.nominal_parameters)[0]
    sizes = 60 * np.abs(np.linalg.eigvals(jacobian[:24, :24]))
    assert (sizes.min(), sizes.max()) == pytest.approx((slowest, fastest), rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"trays": 1},
        {"trays": 4, "trays_below_feed": 0, "thermometers": ["feed_stage", 4]},
        {"trays": 16, "trays_below_feed": 10, "pressure": "1 atm", "mixture": BENZENE_TOLUENE},
        pytest.param({"trays": 100}, marks=pytest.mark.slow),
    ],
)
def test_other_columns_conserve_mass_and_are_estimated(options):
    model = build(**options)
    rest, distillate = at_rest(model), 0.82 / 1.22
    leaving = distillate * rest["x_distillate"] + (1.69323 - distillate) * rest["x_bottoms"]
    assert leaving == pytest.approx(1.69323 * 0.4, rel=1e-6)
    hidden = schedule((0, {"feed_composition": 0.46}), (200, {"feed_composition": 0.42}))
    found = estimate(model, record(Simulator(model, Scenario("", 900, hidden=hidden, noisy=True)).run()))
    assert found.rmse(*fractions(model), after=300) < 0.01
    assert found.rmse("feed_composition", after=600) < 0.015


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trays": 0}, "options.trays"),
        ({"trays": True}, "options.trays"),
        ({"tray": 3}, "did you mean 'trays'"),
        ({"trays_below_feed": 11}, "there are 10 trays"),
        ({"thermometers": [11]}, "unknown stage 'tray_11'"),
        ({"pressure": "3 K"}, "options.pressure"),
        ({"pressure": 1e9}, "nothing boils"),
        ({"mixture": {"wilson": [1, 2]}}, "options.mixture.light: is required"),
        ({"mixture": BENZENE_TOLUENE | {"heavy": BENZENE_TOLUENE["light"]}}, "must boil first"),
        ({"mixture": BENZENE_TOLUENE | {"wilson": [-1e6, 0]}}, "no bubble point"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(InputError, match=message):
        build(**options)


def test_it_starts_from_the_feed_that_the_temperatures_show():
    run = simulate("column", Scenario("", 5, hidden=schedule((0, {"feed_composition": 0.25}))))
    found = estimate(build(thermometers=[10, 3]), run, without=["feed_composition"])
    assert found.values["feed_composition"][0] == pytest.approx(0.25, abs=1e-3)
    assert found.rmse(*fractions(build())) < 1e-3


def test_a_cold_column_is_shut_down():
    signals = PLANT.simulator("steady").step().signals | {"vapor_flow": 0.001}
    assert Sensor(build()).step(Frame(0, signals)).reasons == ("the column is not boiling",)
