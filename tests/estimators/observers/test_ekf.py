import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from softgauge import Frame, Model, Sensor, sqrt
from softgauge_estimators.model.system import System
from softgauge_estimators.observers import build_observer
from softgauge_estimators.observers.base import Tick, unpack

DRIFT, NOISE, INPUT_NOISE = 0.05, 0.1, 0.2


def linear_plant(size, seed, speed=1.0, scales=None, accuracies=(0, 0, 0)):
    """A random stable plant with two instruments, in units that differ by `scales`."""
    random = np.random.default_rng(seed)
    a = speed * (0.03 * random.normal(size=(size, size)) / np.sqrt(size) - 0.08 * np.eye(size))
    b, c = speed * 0.1 * random.normal(size=(size, 1)), random.normal(size=(2, size))
    scales = np.ones(size) if scales is None else scales
    model = Model("linear")
    u = model.input("u", "1", noise=INPUT_NOISE, accuracy=accuracies[0])
    states = [
        model.state(f"x{i}", "1", initial=0, initial_sd=scale, drift=DRIFT * scale)
        for i, scale in enumerate(scales)
    ]
    x = np.array(states) / scales
    for state, scale, slope in zip(states, scales, a @ x + b[:, 0] * np.array(u), strict=True):
        model.derivative(state, scale * slope)
    for index, formula in enumerate(c @ x):
        model.measure(formula, name=f"y{index}", unit="1", noise=NOISE, accuracy=accuracies[1 + index])
    model.output("total", "1", x.sum())
    return model, a, b, c


def bare_filter(model, estimator):
    """Steps the estimator of a `linear_plant` alone: a sensor would take random readings for faults."""
    system, p = System(model), np.zeros(0)
    observer, memory, held = build_observer(system, estimator, 1.0), None, None

    def step(dt, readings):
        nonlocal memory, held
        u, y = np.array([readings["u"]]), np.array([readings.get(name, np.nan) for name in ("y0", "y1")])
        tick = Tick(float(dt), u if held is None else held, u, y, p)
        if memory is None:
            memory = observer.start(system.start(u, p, y), tick)
        memory, held = observer.step(memory, tick).memory, u
        return unpack(system, memory)

    return step


@pytest.mark.parametrize(
    ("size", "speed"), [(3, 1), (14, 1), (3, 30), (3, 1e5)], ids=["fused", "large", "fast", "stiff"]
)
def test_equals_an_independent_kalman_filter(size, speed):
    model, a, b, c = linear_plant(size, 1, speed)
    step_filter = bare_filter(model, "ekf")
    peer, random = KalmanFilter(dim_x=size, dim_z=1, dim_u=1), np.random.default_rng(2)
    held = None
    for step in range(60):
        dt = random.uniform(0.5, 1.5)
        readings = {"u": random.normal()} | {
            f"y{i}": random.normal() for i in (0, 1) if not step or random.random() < 0.7
        }
        if step:
            exact = expm(np.block([[a, b], [np.zeros((1, size + 1))]]) * dt)
            f, g = exact[:size, :size], exact[:size, size:]
            peer.predict(np.array([[held]]), g, f, DRIFT**2 * dt * np.eye(size) + INPUT_NOISE**2 * g @ g.T)
        for index in (0, 1):
            if f"y{index}" in readings:
                peer.update(readings[f"y{index}"], NOISE**2, c[[index]])
        held, (x, covariance, _) = readings["u"], step_filter(dt * (step > 0), readings)
        tolerance = 1e-4 if speed == 1 else 1e-3
        assert [*x, x.sum()] == pytest.approx([*peer.x[:, 0], peer.x.sum()], abs=tolerance)
        sds = np.sqrt([*covariance.diagonal(), covariance.sum()])
        assert sds == pytest.approx(np.sqrt([*peer.P.diagonal(), peer.P.sum()]), rel=tolerance)


@given(st.integers(0, 1000), st.sampled_from([4, 12]))
def test_units_change_nothing_and_the_covariance_stays_a_covariance(seed, size):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.uniform(-9, 9, size)
    readings = np.where(random.random((30, 2)) < 0.3, np.nan, random.normal(size=(30, 2)))
    ends = []
    for units in (np.ones(size), scales):
        system = System(linear_plant(size, seed, scales=units)[0])
        observer, u, p = build_observer(system, "ekf", 1.0), np.ones(1), np.zeros(0)
        memory = observer.start(system.start(u, p, readings[0]), None)
        for y in readings:
            memory = observer.step(memory, Tick(1.0, u, u, y, p)).memory
        x, covariance, _ = unpack(system, memory)
        assert np.array_equal(covariance, covariance.T)
        ends.append((x / units, covariance / np.outer(units, units)))
    assert ends[1][0] == pytest.approx(ends[0][0], abs=1e-8)
    assert ends[1][1] == pytest.approx(ends[0][1], abs=1e-8)
    assert np.linalg.eigvalsh(ends[1][1]).min() > 0


@pytest.mark.parametrize("sharper", [1e2, 1e4, 1e7, 1e10])
def test_a_reading_far_sharper_than_the_prediction_leaves_its_own_sd(sharper):
    model = Model("unknown start")
    x = model.state("x", "1", initial=0, initial_sd=0.3 * sharper, drift=0)
    model.derivative(x, -1e-9 * x)
    model.measure(3 * x, name="y", unit="1", noise=0.7)
    sensor = Sensor(model)
    for count in (1, 2, 3):
        exact = (1 / (0.3 * sharper) ** 2 + count * (3 / 0.7) ** 2) ** -0.5
        assert sensor.step(Frame(count, {"y": 1.0})).sds[0] == pytest.approx(exact, rel=1e-7)


def test_a_tank_that_runs_dry_keeps_to_its_bound():
    model = Model("tank")
    level = model.state("level", "m", initial=0.2, initial_sd=0.1, drift=0.01, bounds=(0, None))
    model.derivative(level, -0.01 * sqrt(abs(level)))
    model.measure(level, noise=0.05)
    sensor, random = Sensor(model), np.random.default_rng(0)
    levels = [
        sensor.step(Frame(time, {"level": random.normal(-0.02, 0.05)})).values[0] for time in range(200)
    ]
    assert min(levels) == 0
    assert np.isfinite(levels).all()


def test_an_unknown_constant_is_learned():
    model = Model("heater")
    x = model.state("x", "K", initial=0, initial_sd=1, drift=0)
    model.derivative(x, model.parameter("gain", "K/s", 1, sd=0.5, drift=0, relative=True) - 0.1 * x)
    model.measure(x, noise=0.01)
    sensor = Sensor(model)
    for time in range(100):
        result = sensor.step(Frame(time, {"x": 13 * (1 - np.exp(-0.1 * time))}))
    assert result.estimates["gain"].value == pytest.approx(1.3, rel=1e-3)
