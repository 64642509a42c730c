"""The estimators with a covariance, against answers worked out by other means."""

import casadi as ca
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from softgauge import Frame, InputError, Model, Sensor, sqrt
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.system import System
from softgauge_estimators.observers import build_observer
from softgauge_estimators.observers.base import Tick, pack, unpack
from softgauge_estimators.observers.numerics.vectorized import root
from tests.estimators.observers.tanks import column_of, on_rows, series_tank, tank_rows
from tests.estimators.observers.test_ekf import DRIFT, INPUT_NOISE, NOISE, bare_filter, linear_plant
from tests.estimators.reactor import errors, rms

NOTHING = np.zeros(0)


@pytest.mark.parametrize(
    "estimator", ["ekf", "ukf", *({"kind": "mhe", "horizon": n} for n in (1, 6))], ids=str
)
@pytest.mark.parametrize("speed", [1, 1e4], ids=["slow", "stiff"])
def test_equals_the_kalman_filter_on_a_linear_plant(estimator, speed):
    model, a, b, c = linear_plant(4, 3, speed, accuracies=(0.3, 0.05, 0))
    step_filter, random = bare_filter(model, estimator), np.random.default_rng(2)
    peer, by_offset = KalmanFilter(dim_x=4, dim_z=1, dim_u=1), np.zeros((4, 2))
    dt, held = 0.0, None
    for step in range(30 if speed == 1 else 9):
        readings = {"u": random.normal()} | {
            f"y{i}": random.normal() for i in (0, 1) if not step or random.random() < 0.7
        }
        if step:
            dt = random.uniform(0.5, 1.2)
            f, g = np.hsplit(expm(np.block([[a, b], [np.zeros((1, 5))]]) * dt)[:4], [4])
            peer.predict(np.array([[held]]), g, f, DRIFT**2 * dt * np.eye(4) + INPUT_NOISE**2 * g @ g.T)
            by_offset = f @ by_offset + g * [0.3, 0]
        for index in (i for i in (0, 1) if f"y{i}" in readings):
            peer.update(readings[f"y{index}"], NOISE**2, c[[index]])
            by_offset += peer.K * (np.array([0, 0.05 * (index == 0)]) - c[index] @ by_offset)
        held, (x, covariance, sensitivity) = readings["u"], step_filter(dt, readings)
        tolerance = 1e-4 if speed == 1 else 2e-3
        assert x == pytest.approx(peer.x[:, 0], abs=tolerance)
        assert np.sqrt(covariance.diagonal() + np.sum(sensitivity**2, axis=1)) == pytest.approx(
            np.sqrt(peer.P.diagonal() + np.sum(by_offset**2, axis=1)), rel=tolerance
        )


def test_ukf_equals_an_independent_one_on_a_curved_model():
    model = Model("curved", period=0.1)
    x = model.state("x", "1", initial=2, initial_sd=0.5, drift=0.1)
    model.derivative(x, -0.2 * x**2)
    model.measure(x**3, name="cube", unit="1", noise=0.5)
    points = MerweScaledSigmaPoints(1, alpha=3**0.5, beta=2, kappa=0)
    peer = UnscentedKalmanFilter(1, 1, 0.1, lambda x: x**3, lambda x, dt: x / (1 + 0.2 * x * dt), points)
    peer.x, peer.P, peer.Q, peer.R = np.array([2.0]), np.eye(1) / 4, np.eye(1) * 1e-3, np.eye(1) / 4
    ours, linear = (Sensor(model, kind, signals={"cube": {"spike": 0}}) for kind in ("ukf", "ekf"))
    for step, reading in enumerate([12, 11, 9.5, 8, 7.7]):
        if step:
            peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(np.array([reading]))
        result, other = (each.step(Frame(step / 10, {"cube": reading})) for each in (ours, linear))
        assert (result.values[0], result.sds[0]) == pytest.approx((peer.x[0], peer.P[0, 0] ** 0.5), rel=1e-5)
        assert step or abs(other.values[0] - peer.x[0]) > 0.1


@given(st.integers(0, 1000), st.integers(0, 5))
def test_a_root_exists_for_any_rank_in_any_units(seed, rank):
    random = np.random.default_rng(seed)
    units = 10.0 ** random.uniform(-9, 9, (5, 1))
    factor = random.normal(size=(5, rank))
    found = root(units * (factor @ factor.T) * units.T) / units
    assert found @ found.T == pytest.approx(factor @ factor.T, abs=1e-9)


@pytest.mark.parametrize("kind", ["ukf", "mhe"])
def test_a_covariance_that_cholesky_refuses_does_no_harm(kind):
    system = System(linear_plant(3, 1)[0])
    observer, u = build_observer(system, kind, 1.0), np.ones(1)
    broken = system.start(u, NOTHING, np.zeros(2))._replace(
        covariance=np.array([[1, 1.01, 0], [1.01, 1, 0], [0, 0, 0]])
    )
    with pytest.raises(np.linalg.LinAlgError):
        np.linalg.cholesky(broken.covariance)
    tick = Tick(1.0, u, u, np.ones(2), NOTHING)
    step = observer.step(observer.start(broken, tick), tick)
    assert np.isfinite(pack(after := unpack(system, step.memory))).all()
    assert np.linalg.eigvalsh(after.covariance).min() > 0


@pytest.mark.parametrize("kind", ["ukf", "mhe"])
def test_a_tank_that_drains_under_a_square_root(kind):
    model = Model("tank")
    level = model.state("level", "m", initial=0.2, initial_sd=0.3, drift=0.003, bounds=(0, None))
    model.derivative(level, 0.001 - 0.01 * sqrt(level))
    model.measure(level, noise=0.02)
    sensor, random = Sensor(model, kind), np.random.default_rng(0)
    levels = [sensor.step(Frame(time, {"level": random.normal(0.01, 0.02)})).values[0] for time in range(80)]
    assert np.isfinite(levels).all()
    assert np.mean(levels[40:]) == pytest.approx(0.01, abs=0.006)


def gas_reactor():
    """2A -> B seen through the total pressure, from a poor guess (Haseltine and Rawlings, 2005)."""
    model = Model("gas", period=0.1)
    partial = {"initial_sd": 6, "drift": 0.003, "bounds": (0, None)}
    a, b = model.state("a", "bar", initial=0.1, **partial), model.state("b", "bar", initial=4.5, **partial)
    model.derivative(a, -2 * 0.16 * a**2)
    model.derivative(b, 0.16 * a**2)
    model.measure(a + b, name="pressure", unit="bar", noise=0.1)
    times = np.arange(100) / 10
    true_a = 3 / (1 + 0.96 * times)
    return model, times, true_a, 1 + (3 - true_a) / 2


def test_mhe_is_better_than_an_ekf_that_is_pushed_against_a_bound():
    model, times, true_a, true_b = gas_reactor()
    wrong, clipped = {"ekf": [], "mhe": []}, 0
    for kind in wrong:
        built = Sensor(model, kind, signals={"pressure": {"spike": 0}})
        for seed in range(4):
            readings, sensor = true_a + true_b + np.random.default_rng(seed).normal(0, 0.1, 100), built.twin()
            results = [sensor.step(Frame(t, {"pressure": y})) for t, y in zip(times, readings, strict=True)]
            wrong[kind].append(rms((column_of(results, "a") - true_a)[10:]))
            clipped += kind == "ekf" and column_of(results, "a").min() == 0
    assert clipped == 4
    assert np.mean(wrong["mhe"]) < np.mean(wrong["ekf"]) / 3


def test_mhe_finds_the_optimum_that_ipopt_finds():
    """A level that keeps hitting its bound, with the window long enough to hold every reading."""
    model, count = Model("level"), 12
    x = model.state("x", "1", initial=0.1, initial_sd=0.5, drift=0.1, bounds=(0, 0.6))
    z = model.state("z", "1", initial=0, initial_sd=1, drift=0.05)
    model.derivative(x, -0.05 * x**2)
    model.derivative(z, 0.0)
    model.measure(x + 0.3 * z, name="y", unit="1", noise=0.05)
    readings = 0.3 + 0.6 * np.sin(np.arange(count))
    sensor = Sensor(model, {"kind": "mhe", "horizon": count, "tolerance": 1e-7}, signals={"y": {"spike": 0}})
    last = [sensor.step(Frame(time, {"y": y})) for time, y in enumerate(readings)][-1]

    problem = ca.Opti()
    xs, zs = problem.variable(count), problem.variable(count)
    problem.minimize(
        ((xs[0] - 0.1) / 0.5) ** 2
        + zs[0] ** 2
        + ca.sumsqr((xs[1:] - xs[:-1] / (1 + 0.05 * xs[:-1])) / 0.1)
        + ca.sumsqr(ca.diff(zs) / 0.05)
        + ca.sumsqr((readings - xs - 0.3 * zs) / 0.05)
    )
    problem.subject_to(problem.bounded(0, xs, 0.6))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    solution = problem.solve()
    assert np.sum(solution.value(xs) < 1e-6) >= 2 <= np.sum(solution.value(xs) > 0.6 - 1e-6)
    assert last.values == pytest.approx([solution.value(xs)[-1], solution.value(zs)[-1]], abs=1e-4)


def test_mhe_out_of_iterations_says_so_and_stays_usable():
    rows = tank_rows(400)[:60]
    results = on_rows(Sensor(series_tank(), {"kind": "mhe", "max_iterations": 1, "tolerance": 1e-9}), rows)
    assert (results[-1].quality, results[-1].reasons) == (
        "uncertain",
        ("the optimiser ran out of iterations",),
    )
    assert abs(errors(results, rows, "a")[-1]) < 3 * results[-1].sds[0]


def test_mhe_falls_back_on_the_kalman_filter_and_recovers(monkeypatch):
    def fail(*_):
        raise DivergenceError("no solution")

    rows, ours, kalman = tank_rows(400)[:40], Sensor(series_tank(), "mhe"), Sensor(series_tank(), "ekf")
    with monkeypatch.context() as patch:
        patch.setattr(ours.observer, "_routine", fail)
        failed = on_rows(ours, rows[:20])[-1]
    assert failed.values == on_rows(kalman, rows[:20])[-1].values
    assert failed.reasons == ("the optimiser failed (no solution), so this is the Kalman filter's estimate",)
    assert on_rows(ours, rows[20:])[-1].quality == "good"


def test_mhe_runs_beside_the_loop_and_refuses_a_window_that_would_fill_the_memory():
    assert Sensor(series_tank(), "mhe").observer.is_slow
    with pytest.raises(InputError, match=r"estimator\.horizon: can be at most 428"):
        Sensor(series_tank(), {"kind": "mhe", "horizon": 100000})
