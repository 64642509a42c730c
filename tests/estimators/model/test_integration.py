import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from benchmarks import polymerization
from softgauge import Model
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.integration import Integrator, steady_state
from softgauge_estimators.model.system import System

NOTHING = np.zeros(0)


def robertson_slopes(a, b, c):
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]


def test_stiff_kinetics_agree_with_scipy():
    model = Model("robertson")
    states = [
        model.state(n, "1", initial=x, initial_sd=s)
        for n, x, s in zip("abc", (1, 0, 0), (0.1, 1e-5, 0.1), strict=True)
    ]
    for state, slope in zip(states, robertson_slopes(*states), strict=True):
        model.derivative(state, slope)
    integrator, x = Integrator(System(model)), np.array([1.0, 0, 0])
    expected = solve_ivp(lambda t, x: robertson_slopes(*x), (0, 40), x, "Radau", rtol=1e-10, atol=1e-14)
    for _ in range(4):
        x = integrator.advance(x, NOTHING, NOTHING, 10)
    assert x == pytest.approx(expected.y[:, -1], rel=1e-4)


def lag(time_unit="s"):
    model = Model("lag", time_unit=time_unit)
    x = model.state("x", "1", initial=1)
    model.derivative(x, model.parameter("rate", "1", 1) * (model.input("u", "1", nominal=3) - x))
    return System(model)


LAG = Integrator(lag())


@given(st.floats(-3, 6), st.floats(0.01, 10))
def test_any_stiffness_and_step(exponent, dt):
    rate = 10.0**exponent
    x = LAG.advance(np.array([1.0]), np.array([3.0]), np.array([rate]), dt)
    assert x[0] == pytest.approx(3 - 2 * np.exp(-rate * dt), abs=2e-5)


def test_rates_per_minute():
    x = Integrator(lag("min")).advance(np.array([1.0]), np.array([3.0]), np.array([1.0]), 60)
    assert x[0] == pytest.approx(3 - 2 / np.e, abs=1e-5)


def test_steady_state():
    assert steady_state(lag(), np.array([7.0]), np.array([1.0])) == pytest.approx([7])


def test_a_finite_escape_is_an_error():
    model = Model("explosion")
    x = model.state("x", "1", initial=1)
    model.derivative(x, x**2)
    with pytest.raises(DivergenceError):
        Integrator(System(model)).advance(np.array([1.0]), NOTHING, NOTHING, 2)


def test_a_stiff_reactor_needs_no_cvodes_and_agrees_with_scipy(monkeypatch):
    monkeypatch.delattr(Integrator, "_cvodes")
    system = System(polymerization.build())
    integrator, slopes = Integrator(system), system.kernel(system.f)
    x, u, p = system.nominal_state, system.nominal_inputs, system.nominal_parameters
    expected = solve_ivp(
        lambda t, x: slopes(x, u, p), (0, 600), x, "Radau", rtol=1e-9, atol=1e-9 * system.scale
    )
    for _ in range(10):
        x = integrator.advance(x, u, p, 60)
    assert (np.abs(x - expected.y[:, -1]) < integrator.tolerance * system.scale).all()


def test_many_stiff_states_agree_with_the_exponential(monkeypatch):
    monkeypatch.delattr(Integrator, "_cvodes")
    model, rates = Model("chain"), np.logspace(-1, 5, 20)
    states = [model.state(f"x{i}", "1", initial=i % 2, initial_sd=1) for i in range(len(rates))]
    for state, before, rate in zip(states, [0, *states], rates, strict=False):
        model.derivative(state, rate * (before - state))
    system = System(model)
    expected = expm(2 * rates[:, None] * (np.eye(20, k=-1) - np.eye(20))) @ (start := np.arange(1.0, 21))
    assert Integrator(system).advance(start, NOTHING, NOTHING, 2) == pytest.approx(expected, abs=1e-4)
