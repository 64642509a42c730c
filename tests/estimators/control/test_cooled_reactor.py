"""The cooled reactor of Fernández Romero (2022), against figures from an independent implementation."""

import tomllib
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest

from softgauge_estimators.closed_loop import Trial
from softgauge_estimators.control.changes import Change
from softgauge_estimators.control.connection import Connection
from softgauge_estimators.control.performance import performance
from softgauge_estimators.identification.fit import arx, fit_first_order
from softgauge_estimators.identification.margins import margins
from softgauge_estimators.identification.record import PlantTest
from softgauge_estimators.identification.recursive import RecursiveFit, RecursiveSettings
from softgauge_estimators.identification.tuning import Gains
from softgauge_estimators.plants import load_plant
from tests.support import ROOT

PLANT, PERIOD = load_plant("cooled_cstr"), 1.2
MODEL = PLANT.build()
TABLES = tomllib.loads((ROOT / "examples/control/cooled_cstr.toml").read_text("utf-8"))["controllers"]


@cache
def logged(scenario):
    rows = [row.signals for row in PLANT.simulator(scenario).run()]
    return [
        np.array([row[name] for row in rows])
        for name in ("valve_command", "temperature", "temperature_setpoint")
    ]


def closed(table, scenario, changes=(), **more):
    connections = {"loop": Connection(table, MODEL, PERIOD, "loop")}
    trial = Trial(MODEL, replace(PLANT.scenario(scenario), **more), connections, changes)
    list(trial.run())
    (loop,) = trial.loops
    errors = np.subtract(loop.setpoints, loop.values)
    return loop, errors, performance(errors, loop.outputs, PERIOD, trial.events, band=0.1)


@pytest.mark.parametrize(
    ("scenario", "delay", "gain", "minutes"),
    [
        ("valve_steps", 0, -0.540, 1.025),
        ("valve_steps_wide", 0, -0.542, 1.060),
        ("valve_steps", 4, -0.531, 0.851),
    ],
)
def test_least_squares(scenario, delay, gain, minutes):
    valve, temperature, _ = logged(scenario)
    found = arx(valve - valve[0], temperature - temperature[0], PERIOD, delay)
    assert (found.gain, found.time_constant / 60) == pytest.approx((gain, minutes), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_gain_is_found_in_noise(seed):
    valve, temperature, _ = logged("valve_steps")
    time, noise = (
        PERIOD * np.arange(len(valve)),
        0.1 * np.random.default_rng(seed).standard_normal(len(valve)),
    )
    assert fit_first_order(
        PlantTest.of(time, valve, time, temperature + noise)
    ).process.gain == pytest.approx(-0.54, rel=0.05)


def test_recursive_least_squares_in_closed_loop():
    valve, temperature, setpoint = logged("setpoint_square")
    fit = RecursiveFit(
        RecursiveSettings(excitation=0.5, smoothing=0), PERIOD, time_constant=60, dead_time=4.8
    )
    memory, found = None, []
    for sample in zip(valve, temperature[1:], setpoint[1:], strict=False):
        memory = fit.update(memory, *sample)
        found.append(fit.process(memory))
    gain, seconds = np.mean(found[499:], axis=0)
    assert gain == pytest.approx(-0.552, abs=0.02)
    assert seconds / 60 == pytest.approx(0.920, abs=0.08)


def test_margins_on_the_linearised_reactor():
    system = (simulator := PLANT.simulator("valve_steps")).system
    truth = simulator.step().truth
    jacobians = system.kernel(ca.jacobian(system.f, system.x), ca.jacobian(system.f, system.u[0]))
    a, b = jacobians.parts(
        [truth[name] for name in system.names], system.nominal_inputs, system.nominal_parameters
    )
    frequency = np.geomspace(1e-4, 2, 1000)
    s = 1j * frequency
    plant = np.linalg.solve(s[:, None, None] * np.eye(len(a)) - a, b)[:, system.names.index("temperature"), 0]
    plant *= np.exp(-(4.8 + PERIOD / 2) * s)
    assert margins(plant * Gains(-1.72, 63).frequency_response(frequency)) == pytest.approx(
        (9.6, 92), rel=0.01
    )
    # So the PI turns unstable at a gain of -16.5. Without its integral the limit is a little higher.
    assert margins(-plant).gain == pytest.approx(18.2, rel=0.01)


@pytest.mark.parametrize(
    ("name", "gains"),
    [("lqr", (-0.1944, -1.4437, -0.1319, 1.567)), ("pole_placement", (0.0925, -1.0266, 0.5119, 1.4851))],
)
def test_state_feedback_gains(name, gains):
    found = Connection(TABLES[name], MODEL, PERIOD, name).controller.gains
    assert found * [1, 1, 1, 60] == pytest.approx(gains, rel=0.01)


@pytest.mark.parametrize(
    ("name", "coolant", "setpoint"),
    [
        ("pi", (3.67, 669, 559), (310, 290)),
        ("pid", (3.53, 645, 550), (298, 282)),
        ("pi_feedforward", (0.85, 150, 347), (310, 290)),
        ("cascade", (1.53, 61, 106), (104, 104)),
        ("lqr", (4.02, 700, 502), (547, 298)),
        ("pole_placement", (4.48, 739, 470), (495, 220)),
        ("dmc", (4.27, 579, 450), (296, 251)),
        ("dmc_disturbance", (3.04, 272, 314), (296, 251)),
    ],
)
def test_closed_loop(name, coolant, setpoint):
    loop, _, found = closed(TABLES[name], "coolant_step")
    assert (found.peak, found.iae, found.settling) == pytest.approx(coolant, rel=0.02)
    assert loop.outputs[-1] == pytest.approx(82.57, abs=0.02)
    loop, _, found = closed(TABLES[name], "setpoint_step")
    assert (found.iae, found.settling) == pytest.approx(setpoint, rel=0.02)
    assert found.overshoot <= 0.1
    assert loop.outputs[-1] == pytest.approx(55.50, abs=0.02)


def test_without_control_the_warm_coolant_adds_seven_kelvin():
    idle = {**TABLES["pi"], "gain": -1e-12}
    assert closed(idle, "coolant_step")[1][-1] == pytest.approx(-7.2, abs=0.05)


def test_the_schedule_is_stable_from_80_to_110_degrees():
    levels = (80, 90, 100, 110, 95, 80)
    changes = [Change(60 + 600 * index, "setpoint", 0, level + 273.15) for index, level in enumerate(levels)]
    _, errors, found = closed(
        TABLES["scheduled"], "setpoint_step", changes, duration=3660, inputs=lambda time: {}
    )
    assert found.settling < 500
    assert np.abs(errors[549::500]).max() < 0.01


@pytest.mark.parametrize(("table", "noisy"), [({"smoothing": 0, "forgetting": 0.995}, False), ({}, True)])
def test_the_self_tuning_pi_finds_the_imc_settings(table, noisy):
    loop, errors, _ = closed(TABLES["self_tuning"] | table, "setpoint_square", noisy=noisy)
    tuned = loop._memory["law"]
    assert (tuned["gain"], tuned["reset_time"]) == pytest.approx((-1.40, 51), rel=0.1)
    assert np.abs(errors[2000:2450]).sum() / 10 < 0.4 * np.abs(errors[50:500]).sum() / 5
