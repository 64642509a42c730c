"""The observers with placed poles: luenberger, sliding and geometric."""

import re
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from softgauge import Frame, InputError, Model, Sensor
from softgauge_estimators.model.tuning import tuned, with_fixed_parameters
from softgauge_estimators.native.writer import Writer
from softgauge_estimators.observers.fixed_gain.pole_placement import write_placement
from softgauge_estimators.observers.numerics.integrator_chain import chain_gains, poles
from softgauge_estimators.plants import load_plant
from tests.estimators.observers.tanks import column_of, on_rows, pendulum_upright, series_tank, tank_rows
from tests.estimators.reactor import errors, rms

KINDS = ["luenberger", "sliding", "geometric"]


def place(transition, seen, elapsed, time_constant):
    writer = Writer()
    placement = write_placement(writer, transition, seen, writer.matrix(elapsed), time_constant)
    return writer.finish(placement.gain)().reshape(seen.T.shape)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_slow_poles_are_placed_and_fast_ones_kept(seed, readings):
    random = np.random.default_rng(seed)
    turn = np.linalg.qr(random.normal(size=(4, 4)))[0]
    transition = (
        turn
        @ expm(np.array([[0.02, 0, 0, 0], [0, -0.01, 0.2, 0], [0, -0.2, -0.01, 0], [0, 0, 0, -2]]))
        @ turn.T
    )
    seen = 100 * random.uniform(0.5, 1.5, (readings, 4)) @ turn.T
    gain = place(transition, seen, 1.0, 10)
    assert np.poly(transition - gain @ seen) == pytest.approx(
        np.poly(np.exp([-0.1, -0.1, -0.1, -2])), abs=1e-9
    )


def test_a_mode_that_hardly_shows_is_left_alone():
    transition, seen = np.diag([0.99, 0.995]), np.array([[10, 1e-3]])
    gain = place(transition, seen, 1.0, 10)
    assert sorted(np.linalg.eigvals(transition - gain @ seen)) == pytest.approx([np.exp(-0.1), 0.995])


@given(st.integers(1, 4), st.floats(0.3, 2), st.floats(0.05, 20))
def test_a_chain_has_its_poles_at_any_step(order, damping, elapsed):
    transition = expm(np.eye(order, k=1) * elapsed)
    loop = transition - np.outer(chain_gains(order, 2.0, damping, elapsed).full(), transition[0])
    assert np.poly(loop) == pytest.approx(
        np.poly(np.exp(poles(order, 2.0, damping) * elapsed)).real, abs=1e-8
    )


def test_short_steps_give_the_textbook_gains():
    assert chain_gains(3, 100, 1.5, 0.01).full()[:, 0] / 0.01 == pytest.approx([4e-2, 4e-4, 1e-6], rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_defaults_hold_an_unstable_plant(kind):
    """Held at an angle by a torque, so the model alone would run away from a wrong speed."""
    sensor = Sensor(tuned(pendulum_upright(), states={"speed": 0.5}), kind)
    noise = np.random.default_rng(0).normal(0, 1e-3, 400)
    results = [
        sensor.step(Frame(step / 100, {"torque": -0.2, "angle": 0.05 + each}))
        for step, each in enumerate(noise)
    ]
    assert rms(column_of(results, "speed")[-50:]) < 0.01
    assert results[-1].quality == "good"


@pytest.mark.parametrize("kind", KINDS)
def test_an_error_that_grows_unseen_is_refused(kind):
    model = Model("hidden")
    x, y = model.state("x", "1", initial=1), model.state("y", "1", initial=1)
    model.derivative(x, 0.01 * x)
    model.derivative(y, 1e-9 * x - y)
    model.measure(y, noise=0.01)
    with pytest.raises(InputError, match=f"{kind} cannot be used: .*an error in x (would )?grow"):
        Sensor(model, kind)


def test_luenberger_forgets_at_the_time_constant_that_it_is_given():
    rows, model = tank_rows(400, noisy=False)[:100], tuned(series_tank(), states={"b": 370})
    ends = {
        time_constant: abs(
            errors(
                on_rows(Sensor(model, {"kind": "luenberger", "time_constant": time_constant}), rows),
                rows,
                "b",
            )[-1]
        )
        for time_constant in (30, 300)
    }
    assert ends[30] < 0.01 * ends[300]


def test_sliding_moves_at_its_switching_gain_and_does_not_chatter():
    model = Model("still")
    model.derivative(x := model.state("x", "1", initial=0, initial_sd=5, from_reading=False), 0.0)
    model.measure(x, noise=0.01)
    estimator = {"kind": "sliding", "switching_gain": {"x": 0.3}, "boundary": {"x": 0.2}}
    sensor = Sensor(model, estimator, signals={"x": {"spike": 0}})
    ours = column_of([sensor.step(Frame(time, {"x": 5.0})) for time in range(30)], "x")
    exact = solve_ivp(
        lambda _, x: 0.3 * np.tanh((5 - x) / 0.2), (0, 29), [0], t_eval=range(30), rtol=1e-10, atol=1e-12
    )
    assert ours == pytest.approx(exact.y[0], abs=1e-6)


@pytest.mark.parametrize("kind", ["luenberger", "sliding", "open_loop"])
def test_a_followed_state_is_its_reading(kind):
    rows = tank_rows(400)[:20]
    results = on_rows(Sensor(series_tank(), {"kind": kind, "follow": ["jacket"]}), rows)
    assert list(column_of(results, "jacket")) == [row.signals["jacket"] for row in rows]


@pytest.mark.parametrize("kind", ["luenberger", "sliding", "open_loop"])
def test_a_followed_state_that_is_not_wired_obeys_its_balance(kind):
    model, rows = series_tank(("temperature", "c")), tank_rows(400)[:20]
    model.measure(model.states["jacket"].symbol, name="jacket_thermometer", noise=0.03)
    signals = {name: {} for name in ("dilution", "coolant", "temperature", "c")}
    following, plain = (
        on_rows(Sensor(model, {"kind": kind, "follow": names}, signals=signals), rows)[-1]
        for names in (["jacket"], [])
    )
    assert following.values == plain.values


@pytest.mark.parametrize("kind", ["luenberger", "sliding"])
def test_wrong_parameters_are_not_hidden(kind):
    results = on_rows(Sensor(series_tank(), kind), tank_rows(700, upset=True)[:450])
    assert results[295].quality == "good"
    assert all(each.quality == "uncertain" for each in results[340:])


def test_integral_action_removes_an_offset():
    rows, model = tank_rows(700, upset=True, noisy=False), with_fixed_parameters(series_tank())
    offsets = [
        abs(
            errors(
                on_rows(Sensor(model, {"kind": "geometric", "integral": each}), rows), rows, "temperature"
            )[-1]
        )
        for each in (True, False)
    ]
    assert offsets[0] < 1e-3 < 0.1 < offsets[1]


def test_the_gate_closes_while_a_state_cannot_be_seen():
    """A heater shows the mass that it warms only while it is on."""
    model = Model("kettle")
    power = model.input("power", "kW", nominal=10)
    mass = model.state("mass", "kg", initial=12, initial_sd=2, drift=0)
    t = model.state("t", "K", initial=300, initial_sd=1)
    model.derivative(mass, 0.0)
    model.derivative(t, power / (4 * mass))
    model.measure(t, noise=0.05)
    sensor = Sensor(
        model, {"kind": "geometric", "innovate": {"t": ["t", "mass"]}, "integral": False, "time_constant": 20}
    )
    powers = np.repeat([10, 1e-3, 10], 200)
    readings = 300 + np.cumsum([0, *powers[:-1]]) / 40 + np.random.default_rng(0).normal(0, 0.05, 600)
    results = [sensor.step(Frame(i, {"power": powers[i], "t": readings[i]})) for i in range(600)]
    masses = column_of(results, "mass")
    assert masses[199] == pytest.approx(10, abs=0.1)
    assert set(masses[200:400]) == {masses[199]}
    assert results[399].reasons == ("the readings say too little about mass at present",)
    assert column_of(results, "t")[399] == pytest.approx(readings[300:400].mean(), abs=0.05)
    assert results[-1].quality == "good"


def stages(*indices):
    names = [
        "reboiler",
        *(f"tray_{i}" for i in range(1, 6)),
        "feed_stage",
        *(f"tray_{i}" for i in range(6, 11)),
    ]
    return [f"x_{names[index]}" for index in indices]


@pytest.mark.parametrize(
    ("plant", "innovate", "time_constant"),
    [
        ("column", {"temperature_tray_10": stages(*range(11, -1, -1))}, "6 min"),
        (
            "column",
            {
                "temperature_tray_10": stages(*range(11, 5, -1)),
                "temperature_tray_3": stages(3, 2, 1, 0, 4, 5),
            },
            "4 min",
        ),
        ("htc", {"temperature": ["temperature", "total_mass", "biomass"]}, 100),
    ],
    ids=["index 12", "index 6 + 6", "full batch"],
)
def test_an_ill_conditioned_design_is_refused_with_one_that_works(plant, innovate, time_constant):
    model = load_plant(plant).build()
    with pytest.raises(InputError, match=r"condition number \d") as refusal:
        Sensor(model, {"kind": "geometric", "innovate": innovate, "time_constant": time_constant})
    offer = re.search("this would work: (.*)", str(refusal.value))[1]
    assert Sensor(model, tomllib.loads(f'e = {{ kind = "geometric", {offer} }}')["e"]).variables


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (
            {"kind": "geometric", "innovate": {"temprature": ["a"]}},
            r"innovate: unknown measurement 'temprature' \(did",
        ),
        ({"kind": "geometric", "innovate": {"c": ["c", "d"]}}, r"innovate\.c: unknown state 'd'"),
        ({"kind": "geometric", "innovate": {"c": ["c"], "jacket": ["c"]}}, "c can be corrected only once"),
        ({"kind": "geometric", "innovate": {"c": ["jacket"]}}, "condition number inf.*this would work"),
        ({"kind": "luenberger", "follow": ["a"]}, "follow: unknown measured state 'a'"),
        ({"kind": "open_loop", "follow": ["a"]}, "follow: unknown measured state 'a'"),
        ({"kind": "luenberger", "follow": ["c", "jacket", "temperature"]}, "no measurement is left"),
        ({"kind": "luenberger", "time_constant": "3 kg"}, r"estimator\.time_constant: "),
        ({"kind": "sliding", "boundary": {"d": 1}}, "boundary: unknown measurement 'd'"),
    ],
)
def test_wrong_settings(estimator, message):
    with pytest.raises(InputError, match=message):
        Sensor(series_tank(), estimator)
