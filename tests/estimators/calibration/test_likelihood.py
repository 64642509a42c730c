"""The cost is the real filter's, and its derivatives are right."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from softgauge import Frame, Model, Sensor, sqrt
from softgauge_estimators.calibration import filter_routine, filtering
from softgauge_estimators.calibration.problem import Problem
from softgauge_estimators.calibration.segments import Reference, Run
from softgauge_estimators.calibration.unknowns import choose
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.native.jit import compiling
from softgauge_estimators.plants import load_plant
from tests.estimators.calibration import tank


def problem_of(run, fit=()):
    system = run.sensor.system
    chosen = [each for each in choose(system, fit) if each.kind != "delay"]
    return Problem(system, [run], chosen, lambda work, jobs: [work(job) for job in jobs])


def innovations_of(problem):
    part = problem.parts[0]
    trial = problem.trial(part, np.zeros(len(problem.unknowns)))
    errors, variances = filtering.filter_for(problem._equations).run(part.segment, part.visits, trial)
    return errors[0], variances[0]


def assert_exact(problem, position):
    steps = 1e-5 * np.diag([each.stride for each in problem.unknowns])
    slopes = [(problem.cost(position + h) - problem.cost(position - h)) / (2 * h.sum()) for h in steps]
    found = problem.evaluate(position)
    assert found.cost == pytest.approx(problem.cost(position), rel=1e-9)
    assert found.gradient == pytest.approx(slopes, rel=2e-4, abs=1e-4)


def reactor_run():
    rows = [
        row for row, _ in zip(load_plant("cstr").simulator("upsets_noisy").run(), range(40), strict=False)
    ]
    frames = [Frame(row.time, row.signals) for row in rows]
    del frames[7].readings["temperature"], frames[20]
    known = Reference(np.array([60.0, 180.0]), np.array([0.47, 0.49]), np.array([np.nan, 0.01]))
    return Run("run", Sensor(load_plant("cstr").build()), frames, {"conversion": known})


def stiff_model(speed):
    model = Model("stiff")
    feed, rate = model.input("feed", "1/s"), model.parameter("rate", "1/s", speed, bounds=(0, None))
    decay = model.parameter("decay", "1/s", 0.2, bounds=(0, None))
    fast = model.state("fast", "1", initial=0.5, initial_sd=0.1, drift=0.0)
    slow = model.state("slow", "1", initial=1.0, initial_sd=0.1, drift=0.01, from_reading=False)
    model.derivative(fast, rate * (slow**2 - fast))
    model.derivative(slow, feed - decay * fast)
    model.measure(slow, noise=0.05)
    return model


def test_the_cost_is_the_log_likelihood_of_another_kalman_filter():
    data = tank.recorded(0, 80)
    data["wall"][[10, 30, 31]] = np.nan
    exact = expm(np.array([[-0.2, 0, 1.2], [0.2, -0.2, 0], [0, 0, 0]]))
    other, expected = KalmanFilter(2, 1), 0.0
    other.F, other.B, other.H = exact[:2, :2], exact[:2, 2:], np.array([[1.0, 0.0]])
    other.Q, other.R = np.diag([0.02**2, 0]), np.array([[0.3**2]])
    run = tank.run_of(data)
    run = run._replace(sensor=Sensor(tank.build(), signals={"power": {}, "wall": {"spike": 0}}))
    for power, wall in zip(data["power"], data["wall"], strict=True):
        if np.isfinite(wall):
            other.update(wall)
            expected += float(other.y[0, 0] ** 2 / other.S[0, 0] + np.log(other.S[0, 0])) / 2
        other.predict(np.array([[power]]))
    problem = problem_of(run)
    assert problem.cost(np.zeros(len(problem.unknowns))) == pytest.approx(expected, rel=1e-4)


def test_it_predicts_what_the_sensor_does_through_a_dead_time():
    """With a model that suits the data, or the sensor would raise its drifts."""
    data = tank.recorded(0, 60, start=(1, 0))
    data["wall"] = np.append(np.full(3, np.nan), data["wall"][:-3])
    suited = {"parameters": {"gain": 2.0, "loss": 0.1}, "states": {"wall": {"initial_sd": 5}}}
    run = tank.run_of(data, tuned(tank.build(delay=3.0), **suited))
    errors, variances = innovations_of(problem_of(run))
    sensor = run.sensor.twin()
    live = [sensor.step(frame).innovations.get("wall") for frame in run.frames]
    ours = (errors / np.sqrt(variances))[:, 0]
    live = [z for z in live if z is not None]
    assert len(live) > 50 and live == pytest.approx(ours[-len(live) :], abs=2e-3)


@pytest.mark.parametrize(("every", "delay"), [(10, 1), (10, 4), (7, 7), (6, 15)])
def test_each_row_is_predicted_from_just_the_samples_reported_by_then(every, delay):
    data = tank.recorded(0, 60)
    times, values = data["time"], data["inside"]
    reported = np.where(times % every == 3, times + delay, np.inf)
    run = tank.run_of(data, references={"inside": Reference(times, values, np.full(60, 0.2), reported)})
    problem = problem_of(
        run._replace(sensor=Sensor(tank.build(), signals={"power": {}, "wall": {"spike": 0}}))
    )
    problem.feed_samples([])
    exact = expm(np.array([[-0.2, 0, 1.2], [0.2, -0.2, 0], [0, 0, 0]]))

    def error_at(now):
        other = KalmanFilter(2, 1)
        other.F, other.B, other.Q = exact[:2, :2], exact[:2, 2:], np.diag([0.02**2, 0])
        for row in range(now + 1):
            other.update(data["wall"][row], 0.3**2, np.array([[1.0, 0.0]]))
            if reported[row] <= now:
                other.update(values[row], 0.2**2, np.array([[0.0, 1.0]]))
            if row < now:
                other.predict(np.array([[data["power"][row]]]))
        return values[now] - other.x[1, 0]

    assert innovations_of(problem)[0][:, 1] == pytest.approx(list(map(error_at, range(60))), abs=2e-3)


def test_machine_code_and_the_interpreter_give_the_same_innovations():
    problem = problem_of(tank.run_of(tank.recorded(0, 600)))
    with compiling("off"):
        interpreted = innovations_of(problem)
    routine = filtering.filter_for(problem._equations)._explicit
    assert routine.compilation.note(10**6)
    assert np.array_equal(innovations_of(problem), interpreted)


@pytest.mark.parametrize("symbolic", [True, False])
def test_derivatives_of_every_kind_of_unknown(symbolic, monkeypatch):
    monkeypatch.setattr(filter_routine, "_LARGEST_SYMBOLIC_SIZE", 10 if symbolic else 0)
    problem = problem_of(reactor_run(), ["parameters", "noise", "drift", "volume", "c_a", "feed_flow.noise"])
    kinds = {each.kind for each in problem.unknowns}
    assert kinds == {"value", "initial", "noise", "drift", "scatter"}
    problem.weight = 0.5
    assert_exact(problem, 0.05 * np.array([each.stride for each in problem.unknowns]))


@pytest.fixture(scope="module")
def tank_problem():
    data = tank.recorded(1, 40)
    return problem_of(tank.run_of(data, references=tank.laboratory(data, every=5)))


@settings(max_examples=10)
@given(position=st.lists(st.floats(-0.5, 0.5), min_size=6, max_size=6))
def test_derivatives_anywhere(tank_problem, position):
    assert_exact(tank_problem, np.array(position))


@pytest.mark.parametrize("speed", [20.0, 1e6])
def test_stiff_equations(speed):
    def slope(_, x):
        return [speed * (x[1] ** 2 - x[0]), 0.5 - 0.2 * x[0]]

    times = np.arange(20.0)
    slow = solve_ivp(slope, (0, 19), [0.5, 1.0], "Radau", times, rtol=1e-10, atol=1e-12).y[1]
    frames = [Frame(time, {"feed": 0.5, "slow": value}) for time, value in zip(times, slow, strict=True)]
    problem = problem_of(Run("run", Sensor(stiff_model(speed)), frames), ["decay", "noise", "drift"])
    assert np.abs(innovations_of(problem)[0]).max() < 1e-4
    assert_exact(problem, np.array([0.1, 0.0, 0.0]))


def test_an_infinite_slope_at_the_start_does_no_harm():
    model = Model("drain")
    level = model.state("level", "m", initial=0.0, initial_sd=0.1, bounds=(0, None), from_reading=False)
    model.derivative(level, model.input("inflow", "m/s") - model.parameter("valve", "1", 0.1) * sqrt(level))
    model.measure(level, noise=0.05)
    frames = [Frame(float(t), {"inflow": 0.1 * (t > 2), "level": 0.05 * max(t - 3, 0)}) for t in range(15)]
    problem = problem_of(Run("run", Sensor(model), frames))
    found = problem.evaluate(np.zeros(len(problem.unknowns)))
    assert np.isfinite(found.curvature).all() and found.gradient[0] != 0
