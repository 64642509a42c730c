"""What holds for every estimator because its step is written in formulas."""

from contextlib import suppress

import numpy as np
import pytest

from softgauge import InputError, Model, log, sqrt
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.system import System
from softgauge_estimators.native import jit
from softgauge_estimators.observers import ESTIMATORS, build_observer
from softgauge_estimators.observers.base import Tick
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter
from softgauge_estimators.observers.open_loop import OpenLoop
from tests.estimators.observers.tanks import series_tank, tank_rows

pytestmark = pytest.mark.filterwarnings("error")


def faulty_ticks(system, count=60):
    """Ticks of uneven length, with missing readings and an outlier."""
    random, rows = np.random.default_rng(0), [row.signals for row in tank_rows(400)[:count]]
    u, y = (
        np.array([[row.get(each.name, 1.0) for each in group] for row in rows])
        for group in (system.inputs, system.measurements)
    )
    y[1:][random.random(y[1:].shape) < 0.2] = np.nan
    y[count // 2] = y[0] + 100 * system.nominal_noise
    lengths = system.model.period * random.choice([0, 1, 1, 1, 1, 1, 20], count)
    return [
        Tick(float(lengths[k]), u[max(k - 1, 0)], u[k], y[k], system.nominal_parameters) for k in range(count)
    ]


def steps_of(observer, ticks):
    first = ticks[0]
    memory = observer.start(observer.system.start(first.inputs, first.parameters, first.measurements), first)
    steps = []
    for tick in ticks:
        steps.append(observer.step(memory, tick))
        memory = steps[-1].memory
    return steps


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_machine_code_gives_the_interpreters_numbers(kind, monkeypatch):
    system = System(series_tank())
    observer, ticks = build_observer(system, kind, system.model.period), faulty_ticks(system)
    with jit.compiling("off"):
        interpreted = steps_of(observer, ticks)
    monkeypatch.setattr(jit, "EVALUATIONS_BEFORE_COMPILING", 1)
    np.testing.assert_equal(steps_of(observer, ticks), interpreted)


@pytest.mark.parametrize("kind", ["ekf", "open_loop", "luenberger", "sliding", "geometric"])
def test_the_step_kernel_gives_the_steps_numbers_where_it_is_trusted(kind):
    system = System(series_tank())
    observer, ticks = build_observer(system, kind, system.model.period), faulty_ticks(system)
    steps, trusted = steps_of(observer, ticks), 0
    for before, tick, step in zip(steps, ticks[1:], steps[1:], strict=False):
        *results, is_trusted = observer.step_kernel(before.memory, *tick)
        if is_trusted:
            trusted += 1
            np.testing.assert_array_equal(results, np.concatenate(step[:3]))
            assert step.rates is step.problem is None
            general = observer._general_step(before.memory, tick).memory
            assert (np.abs(general - step.memory)[: system.size] < 1e-4 * system.scale).all()
    assert 0 < trusted < len(ticks) - 1


@pytest.mark.parametrize("parent", [OpenLoop, ExtendedKalmanFilter])
def test_no_step_kernel_bypasses_a_subclasss_own_step(parent):
    class Own(parent):
        def step(self, memory, tick):
            return super().step(memory, tick)

    arguments = System(series_tank()), parent.settings_type(), 1.0
    assert parent(*arguments).step_kernel is not None
    assert Own(*arguments).step_kernel is None


@pytest.mark.parametrize("fault", ["value", "slope"])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_measurement_that_gives_no_number_is_left_out(kind, fault):
    model = series_tank()
    switch = model.input("switch", "1", nominal=1)
    scaled = model.states["temperature"].symbol * switch
    model.measure(log(scaled) if fault == "value" else sqrt(scaled), name="odd", unit="1", noise=0.1)
    system = System(model)
    observer, ticks = build_observer(system, kind, model.period), faulty_ticks(system, 20)
    for tick in ticks:
        tick.inputs[-1] = -1 if fault == "value" else 0
    found = steps_of(observer, ticks)
    for tick in ticks:
        tick.measurements[-1] = np.nan
    for step, without in zip(found, steps_of(observer, ticks), strict=True):
        assert np.isfinite(step.memory[: system.size]).all()
        np.testing.assert_array_equal(step.memory[: system.size], without.memory[: system.size])
        np.testing.assert_array_equal(step.innovations, without.innovations)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_absurd_numbers_raise_no_warning_and_leave_no_trace(kind):
    system = System(series_tank())
    observer, ticks = build_observer(system, kind, system.model.period), faulty_ticks(system, 12)
    before = steps_of(observer, ticks)
    for size in (1e30, -1e150, 1e308):
        for field in ("measurements", "held"):
            absurd = ticks[3]._replace(dt=1.0, **{field: np.full_like(getattr(ticks[3], field), size)})
            with suppress(DivergenceError):
                steps_of(observer, [*ticks[:3], absurd, *ticks[4:6]])
    np.testing.assert_equal(steps_of(observer, ticks), before)


def only_a_parameter():
    model = Model("gauge")
    model.measure(2 * model.parameter("level", "m", 1, sd=1, drift=0), name="twice", unit="m", noise=0.1)
    return model, np.array([6.0]), 3.0


def no_measurement():
    model = Model("lag")
    x = model.state("x", "1", initial=0, initial_sd=1)
    model.derivative(x, 3 - x)
    return model, np.zeros(0), 3.0


@pytest.mark.parametrize("build", [only_a_parameter, no_measurement])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_model_without_states_or_measurements_runs_or_is_refused(kind, build):
    model, y, truth = build()
    system = System(model)
    try:
        observer = build_observer(system, kind, 1.0)
    except InputError:
        assert kind not in ("ekf", "ukf", "open_loop")
        return
    ticks = [Tick(dt, np.zeros(0), np.zeros(0), y, system.nominal_parameters) for dt in [1.0, 50.0] * 20]
    estimate = steps_of(observer, ticks)[-1].memory[0]
    assert estimate == pytest.approx(truth, abs=0.01) or system.names[0] in observer.unknown
