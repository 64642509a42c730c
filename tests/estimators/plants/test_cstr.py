"""The reactor of Botero (2010) against steady states, an independent integration and error targets."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from softgauge import Sensor
from softgauge_estimators.model.integration import steady_state
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import with_fixed_parameters
from tests.estimators.reactor import PLANT, errors, rms, rows, run, sensor


@pytest.mark.parametrize(
    ("feed", "k0", "ua", "expected", "poles"),
    [
        (1, 1, 1, (1105.28, 310.655, 282.671), (-0.0104, -0.0443, -1.639)),
        (0.5, 1, 1, (873.88, 307.996, 282.292), (-0.0173 + 0.0269j, -1.639)),
        (0.5, 1.2, 1, (588.66, 312.454, 282.927), (-0.0271 + 0.0419j, -1.639)),
        (0.5, 1.2, 1.5, (1238.78, 299.055, 282.218), (-0.0222 + 0.0236j, -1.759)),
    ],
)
def test_steady_states(feed, k0, ua, expected, poles):
    system = System(with_fixed_parameters(PLANT.build()))
    u = system.nominal_inputs * [feed, 1, 1, 1]
    p = system.nominal_parameters * [{"k0": k0, "ua": ua}.get(each.name, 1) for each in system.parameters]
    x = steady_state(system, u, p)
    assert x[0] == pytest.approx(expected[0], abs=0.5)
    assert x[1:] == pytest.approx(expected[1:], abs=0.02)
    found = 60 * np.linalg.eigvals(system.kernel(ca.jacobian(system.f, system.x)).parts(x, u, p)[0])
    assert all(np.abs(found - pole).min() < 0.03 * abs(pole) for pole in poles)


def test_the_simulator_agrees_with_the_equations_written_out():
    def slopes(s, x):
        c, t, tj = x
        energy = 75361.14 * (1 + 0.01 * np.exp(-s / 100))
        rate = 2.8267e11 / 60 * (1.2 - 0.2 * np.exp(-s / 100)) * np.exp(-energy / (8.3174 * t)) * c
        heat = 3481.673 * (1.5 - 0.5 * np.exp(-s / 100)) * (t - tj)
        dilution = 0.1605 / 120 / 2.4069
        return [
            dilution * (2114.5 - c) - rate,
            dilution * (295.22 + 29.522 * np.exp(-s / 10) - t) + (90712 * rate - heat / 2.4069) / 3.5713e6,
            (0.3376 / 60 * (278.027 - tj) + heat / 3.72887e6) / 0.24069,
        ]

    after = rows("simultaneous", duration=4200)[200:]
    simulated = np.array(
        [[row.truth[n] for n in ("c_a", "temperature", "jacket_temperature")] for row in after]
    )
    times = [row.time - 1200 for row in after]
    exact = solve_ivp(slopes, (0, times[-1]), simulated[0], t_eval=times, rtol=1e-10, max_step=5).y.T
    assert np.abs(simulated - exact).max(axis=0) == pytest.approx([0, 0, 0], abs=0.01)
    assert {row.signals["feed_temperature"] for row in after} == {295.22}


def test_upsets_beat_the_best_published_error():
    results = run(sensor(), rows("upsets"))
    assert np.abs(errors(results, rows("upsets"))).sum() * 6 / 60 < 650
    assert all(reading.quality == "good" for each in results for reading in each.signals.values())


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_noisy_upsets(seed):
    data, signals = rows("upsets_noisy", seed), {name: {"accuracy": 0} for name in sensor().signals}
    results = run(sensor(signals=signals), data)[1000:]
    data = data[1000:]
    assert rms(errors(results, data)) < 2
    for name, limit in (("k0", 0.02), ("ua", 0.015)):
        assert rms(errors(results, data, name) / [row.truth[name] for row in data]) < limit
    assert 1.6 < np.mean([sum(z * z for z in each.innovations.values()) for each in results]) < 2.5
    assert np.mean([each.quality == "good" for each in results]) >= 0.99


def test_fixed_parameters_fail_and_say_so():
    data = rows("upsets_noisy")
    results = run(Sensor(with_fixed_parameters(PLANT.build())), data)
    wrong = errors(results, data)
    assert rms(wrong[1000:]) > 40
    good = [
        (error, each.sds[0]) for error, each in zip(wrong, results, strict=True) if each.quality == "good"
    ]
    assert all(abs(error) < 3 * sd for error, sd in good)
