from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice, pairwise

import casadi as ca
import numpy as np
import pytest

from softgauge import Model, sqrt
from softgauge_estimators.model.steady_state import first_belief
from softgauge_estimators.model.system import System
from softgauge_estimators.observers import build_observer
from softgauge_estimators.observers.base import Tick, pack, unpack
from softgauge_estimators.plants import load_plant


def course(name, **options):
    """A filter that takes the BLAS step, its first memory, and ticks of uneven length that lack readings."""
    plant, random = load_plant(name), np.random.default_rng(0)
    system = System(plant.build(**options))
    p, period = system.nominal_parameters, system.model.period
    scenario = (
        replace(plant.scenario(plant.demo_scenario), options=options) if options else plant.demo_scenario
    )
    rows = [row.signals for row in islice(plant.simulator(scenario).run(), 80)]
    inputs = [np.array([row.get(each.name, each.nominal) for each in system.inputs]) for row in rows]
    readings = np.array([[row[each.name] for each in system.measurements] for row in rows])
    memory = pack(first_belief(system, inputs[0], p, readings[0]))
    readings[random.random(readings.shape) < 0.3] = readings[20] = np.nan
    steps = zip(random.choice([0, 1, 1, 1, 3], len(rows)), pairwise(inputs), readings[1:], strict=False)
    return build_observer(system, "ekf", period), memory, [Tick(n * period, *u, y, p) for n, u, y in steps]


def textbook_update(system, prior, tick):
    """The belief after the measurements that are there, all innovations, and the variances of those."""
    readings = system.kernel(
        system.h, ca.jacobian(system.h, system.x), system.by_offsets(system.h - system.y)
    )
    predictions, h, d = readings.parts(prior.x, tick.inputs, tick.parameters)
    innovations = tick.measurements - predictions[:, 0]
    there = ~np.isnan(innovations)
    h, d, r = h[there], d[there], np.diag(system.nominal_noise[there] ** 2)
    spread = h @ prior.covariance @ h.T + r
    gain = prior.covariance @ h.T @ np.linalg.inv(spread)
    kept = np.eye(system.size) - gain @ h
    x = np.clip(prior.x + gain @ innovations[there], system.lower, system.upper)
    covariance = kept @ prior.covariance @ kept.T + gain @ r @ gain.T
    return (x, covariance, kept @ prior.sensitivity - gain @ d), innovations, spread.diagonal()


@pytest.mark.parametrize(
    ("name", "options"),
    [("column", {}), ("column", {"trays": 60}), ("gasifier", {})],
    ids=["dense", "sparse", "stiff"],
)
def test_equals_the_plain_algebra(name, options):
    kalman, memory, ticks = course(name, **options)
    for tick in ticks:
        prior = kalman.predict(unpack(kalman.system, memory), tick)
        expected, innovations, variances = textbook_update(kalman.system, prior, tick)
        step = kalman.step(memory, tick)
        memory, sds = step.memory, np.sqrt(expected[1].diagonal())
        scales = sds, np.outer(sds, sds), kalman.system.scale[:, None]
        for found, wanted, scale in zip(unpack(kalman.system, memory), expected, scales, strict=True):
            assert (np.abs(found - wanted) <= 1e-7 * scale).all()
        np.testing.assert_allclose(step.innovations, innovations, atol=1e-9)
        np.testing.assert_allclose(step.variances[~np.isnan(innovations)], variances, atol=1e-9)


def test_threads_that_share_a_filter_do_not_mix_their_numbers():
    kalman, memory, ticks = course("column")

    def run(ticks):
        latest = memory
        return [latest := kalman.step(latest, tick).memory for tick in ticks]

    runs = [ticks, ticks[::-1], ticks[::2] * 2]
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_equal(list(pool.map(run, runs)), list(map(run, runs)))


@pytest.mark.parametrize("size", [2, 12])
def test_a_missing_reading_does_no_harm_where_its_formula_has_no_slope(size):
    model = Model("tanks")
    levels = [model.state(f"x{i}", "m", initial=0, initial_sd=1, drift=0) for i in range(size)]
    for level in levels:
        model.derivative(level, 0)
    model.measure(sqrt(levels[0]), name="outflow", unit="1", noise=1)
    model.measure(levels[1], noise=1)
    system, nothing = System(model), np.zeros(0)
    memory = pack(system.start(nothing, nothing, np.full(2, np.nan)))
    tick = Tick(1.0, nothing, nothing, np.array([np.nan, 4.0]), nothing)
    x, covariance, _ = unpack(system, build_observer(system, "ekf", 1.0).step(memory, tick).memory)
    assert [*x[:2], *covariance.diagonal()[:2]] == pytest.approx([0, 2, 1, 0.5])
