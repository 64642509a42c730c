from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from softgauge import Model
from softgauge_estimators.control.changes import Change
from softgauge_estimators.simulation import Block, Scenario, Simulator, schedule, simulator


def heater(speed=1):
    """At full speed a period needs several sub-steps, and at a tenth of it mostly one."""
    model = Model("heater", period=0.7)
    power = model.input("power", "W", nominal=2, noise=0.1, delay=2.1)
    loss = model.parameter("loss", "1", 0.05, drift=0.01)
    water = model.state("water", "K", initial=5)
    model.derivative(water, speed * (power - loss * water**2))
    model.measure(water, noise=0.01 * water, delay=1.4)
    return model


def random_scenario(random):
    def times():
        """Some fall on a row and some between two."""
        return sorted([*random.uniform(0, 70, 2), *np.round(0.7 * random.integers(0, 100, 2), 9)])

    return Scenario(
        "",
        70,
        schedule(*((time, {"power": random.uniform(1, 3)}) for time in times())),
        schedule(*((time, {"loss": random.uniform(0.03, 0.1)}) for time in times())),
        noisy=True,
        changes=[Change(time, str(random.choice(["power", "loss"])), 1.1, 0) for time in times()],
    )


@pytest.mark.parametrize("seed", range(8))
def test_blocks_equal_single_steps(seed, monkeypatch):
    monkeypatch.setattr(simulator, "_SHORTEST_FOLDED_PERIODS", 2)
    monkeypatch.setattr(simulator, "_PERIODS_BEFORE_FOLDING_AGAIN", 1)
    scenario = random_scenario(np.random.default_rng(seed))
    model = heater(speed=[1, 0.1][seed % 2])
    stepped = Simulator(model, scenario, seed)
    expected = Block.of([stepped.step() for _ in range(101)])
    as_functions = replace(scenario, inputs=lambda time: scenario.inputs(time))
    for each in (scenario, as_functions):
        found = Block.of(list(Simulator(model, each, seed).run()))
        assert found.time == pytest.approx(expected.time, abs=1e-12)
        for part in ("signals", "truth"):
            assert list(getattr(found, part)) == list(getattr(expected, part))
            for name, column in getattr(expected, part).items():
                assert getattr(found, part)[name] == pytest.approx(column, rel=1e-12)


def test_a_step_with_dead_times_follows_scipy():
    scenario = Scenario("", 35, changes=[Change(7, "power", 2, 0)])
    run = Block.of(list(Simulator(heater(), scenario).run()))
    after = np.maximum(run.time - 7 - 2.1, 0)
    solution = solve_ivp(lambda t, x: 4 - 0.05 * x**2, (0, 35), [40**0.5], dense_output=True, rtol=1e-9).sol
    assert run.truth["water"] == pytest.approx(solution(after)[0], rel=1e-5)
    assert run.signals["water"][2:] == pytest.approx(run.truth["water"][:-2])
