"""Recipe, plan and stop advice on a batch model that is not built in, and has a closed-form optimum."""

import json
import math
from itertools import islice

import numpy as np
import pytest
from scipy.optimize import brentq

from softgauge import Frame, InputError, Model, Reading, Sensor
from softgauge_estimators.batch.plan import plan_batch
from softgauge_estimators.simulation import Scenario, Simulator


def kettle(*, recipe=True):
    """In minutes. The power reaches the temperature through a jacket, so through two balances."""
    model = Model("kettle", period="6 s", time_unit="min", batch=True)
    power = model.input("power", "kW", span=(0, 200))
    setpoint = model.input("setpoint", "K", nominal=300, optional=True)
    jacket = model.state("jacket", "K", initial=300, initial_sd=0.1)
    temperature = model.state("temperature", "K", initial=300, initial_sd=0.1)
    conversion = model.state("conversion", "1", initial=0, initial_sd=0, drift=0)
    model.derivative(jacket, power - (jacket - temperature))
    model.derivative(temperature, (jacket - temperature) - 0.1 * (temperature - 300))
    model.derivative(conversion, model.parameter("k", "1/min", 0.1) * (1 - conversion))
    model.measure(temperature, noise=0.05)
    if recipe:
        model.follow(temperature, by=power, target=350, approach_rate=0.2, gain=2, setpoint=setpoint)
    model.maximize(model.output("output", "1/min", conversion / (model.clock() + 10)), horizon="1 h")
    return model


def best_minute(k=0.1):
    return brentq(lambda t: k * (t + 10) - math.expm1(k * t), 1, 100)


def test_the_plan_finds_the_optimum_and_the_holding_power():
    plan = plan_batch(kettle(), 3600)
    assert plan.stop.time / 60 == pytest.approx(best_minute(), abs=0.01)
    assert plan.window[0] < plan.stop.time < plan.window[1]
    assert plan.at(600)["temperature"] == pytest.approx(350 - 50 * math.exp(-2), abs=0.01)
    assert plan.at(3600)["power"] == pytest.approx(5, abs=0.01)


def test_the_recommended_input_keeps_the_plant_to_the_recipe():
    sensor = Sensor(kettle(), signals={"power": {}, "temperature": {}})
    power = 0.0

    def loop(row):
        return {
            "power": sensor.step(Frame(row.time, row.signals | {"power": power}))
            .estimates["recommended_power"]
            .value
        }

    simulator = Simulator(kettle(), Scenario("", 600, loop=lambda model: loop))
    for row in simulator.run():
        power = row.signals["power"]
    assert row.truth["temperature"] == pytest.approx(350 - 50 * math.exp(-2), abs=0.3)


def test_a_wired_set_point_replaces_the_recipe_and_its_loss_costs_only_the_advice():
    sensor, signals = Sensor(kettle()), {"power": 0, "temperature": 300}
    for time in range(0, 600, 6):
        result = sensor.step(Frame(time, signals | {"setpoint": 300.5}))
    assert result.estimates["recommended_power"].value == pytest.approx(2**2 * 0.5, abs=0.01)
    result = sensor.step(Frame(600, signals | {"setpoint": Reading.bad(600, "wire break")}))
    assert result.quality == "good" and result.estimates["recommended_power"].value is None


def test_the_stop_latches_survives_a_restart_and_is_fresh_for_the_next_batch():
    sensor, signals = Sensor(kettle(recipe=False)), {"power": 0, "temperature": 300}
    results = [sensor.step(Frame(time, signals)) for time in range(0, 1200, 6)]
    advised = np.array([each.estimates["stop_advised"].value for each in results])
    assert results[0].estimates["stop_time"].value == pytest.approx(best_minute(), abs=0.05)
    assert 6 * advised.argmax() == pytest.approx(60 * best_minute() + 180, abs=20)
    assert advised[advised.argmax() :].all() and results[-1].alerts

    resumed = sensor.twin()
    resumed.restore(sensor.save())
    assert resumed.step(Frame(1200, signals)).estimates["stop_advised"].value == 1
    resumed.start_batch({"k": 0.2})
    estimates = resumed.step(Frame(1206, signals)).estimates
    assert estimates["stop_advised"].value == 0
    assert estimates["stop_time"].value == pytest.approx(best_minute(0.2), abs=0.05)


def test_no_peak_in_sight_is_no_stop_time():
    sensor = Sensor(kettle(recipe=False))
    sensor.start_batch({"k": 1e-4})
    estimates = sensor.step(Frame(0, {"power": 0, "temperature": 300})).estimates
    assert (estimates["stop_time"].value, estimates["stop_advised"].value) == (None, 0)


def test_an_endless_batch_announces_each_start():
    model = kettle(recipe=False)
    simulator = Simulator(model, Scenario("", 60), endless=True)
    sensor = Sensor(model, signals={name: {} for name in ("power", "temperature", "batch_running")})
    for row in islice(iter(simulator.step, None), 630):
        result = sensor.step(Frame(row.time, row.signals))
        expected = pytest.approx(row.truth["conversion"], abs=1e-6) if row.signals["batch_running"] else None
        assert result.estimates["conversion"].value == expected
    assert sensor.last_batch.number == 2 and sensor.last_batch.doubt is None


def test_the_view_is_plain_data_that_names_estimates():
    (view,) = json.loads(json.dumps(kettle().views))
    names = {value for key, value in view.items() if key not in ("kind", "title")}
    assert len(names) == 5 and names <= {each.name for each in Sensor(kettle()).variables}


def test_mistakes():
    model = kettle(recipe=False)
    power, jacket = model.inputs["power"].symbol, model.states["jacket"].symbol
    with pytest.raises(InputError, match="already has a utility"):
        model.maximize(jacket, horizon=100)
    with pytest.raises(InputError, match="jacket is not an input"):
        model.follow(jacket, by=jacket, target=1, approach_rate=1, gain=1)
    with pytest.raises(InputError, match="jacket is not a parameter"):
        model.follow(jacket, by=power, target=jacket, approach_rate=1, gain=1)
    with pytest.raises(InputError, match="only with batch=True"):
        Model("continuous").maximize(jacket, horizon=100)
    model.follow(model.states["conversion"].symbol, by=power, target=1, approach_rate=1, gain=1)
    with pytest.raises(InputError, match="power must act on conversion"):
        Sensor(model)


def test_a_transport_delay_neither_stops_the_advice_nor_shows_in_the_plan():
    model = kettle()
    flow = model.input("sample_flow", "L/min", nominal=2)
    model.measure(model.states["temperature"].symbol, name="downstream", noise=0.05, delay=30 / flow)
    internal = {name for name, each in model.states.items() if each.internal}
    assert internal and internal.isdisjoint(plan_batch(model).columns)
    sensor = Sensor(model)
    signals = {"power": 0, "sample_flow": 2, "temperature": 300, "downstream": 300}
    result = [sensor.step(Frame(6 * step, signals)) for step in range(3)][-1]
    assert result.estimates["stop_time"].value == pytest.approx(best_minute(), abs=0.1)
