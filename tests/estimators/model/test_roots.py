"""`root` against SciPy's solvers, from poor guesses and where there is no solution."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from softgauge import Frame, InputError, Model, Sensor, exp, log, root, sqrt, tanh, where
from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.system import System

A = Expr(ca.SX.sym("a"), "a")


def values(formula, points):
    return ca.Function("f", [A.sx], [getattr(formula, "sx", formula)])(np.atleast_2d(points)).full()[0]


def charge(hydrogen, sodium):
    """Of 10 mM phosphoric acid with this much caustic; below zero, strong acid."""
    first = 10**-2.15 / hydrogen
    second = first * 10**-7.2 / hydrogen
    third = second * 10**-12.35 / hydrogen
    return (
        sodium
        + hydrogen
        - 1e-14 / hydrogen
        - 0.01 * (first + 2 * second + 3 * third) / (1 + first + second + third)
    )


SODIUM = np.linspace(-0.02, 0.06, 161)
TITRATION = [brentq(lambda ph, each=each: charge(10**-ph, each), 0, 14, xtol=1e-13) for each in SODIUM]


@pytest.mark.parametrize(
    "start", [{"guess": 7}, {"guess": 2}, {"guess": 12}, {"guess": 0, "bracket": (0, 14)}]
)
def test_a_whole_titration_curve(start):
    assert values(root(lambda ph: charge(10**-ph, A), **start), SODIUM) == pytest.approx(TITRATION, abs=1e-9)


def test_a_bracket_of_many_decades():
    found = values(root(lambda hydrogen: charge(hydrogen, A), 1e-7, bracket=(1e-14, 1)), SODIUM)
    assert -np.log10(found) == pytest.approx(TITRATION, abs=1e-9)


def test_a_speciation_of_five_coupled_unknowns():
    def balances(hydrogen, acid, first, second, third):
        return (
            hydrogen * first - 10**-2.15 * acid,
            hydrogen * second - 10**-7.2 * first,
            hydrogen * third - 10**-12.35 * second,
            acid + first + second + third - 0.01,
            A + hydrogen - 1e-14 / hydrogen - first - 2 * second - 3 * third,
        )

    hydrogen, *_ = root(balances, [1e-7, 1e-3, 1e-3, 1e-3, 1e-3], bracket=[(0, None)] * 5)
    assert -np.log10(values(hydrogen, SODIUM)) == pytest.approx(TITRATION, abs=1e-8)


@pytest.mark.parametrize(
    ("residual", "guess", "points", "solution"),
    [
        (lambda x: log(x) - A, 1, np.linspace(-20, 20, 21), np.exp),
        (lambda x: exp(x) - A, 1, np.logspace(-12, 12, 20), np.log),
        (lambda x: tanh(x - A), 0, np.linspace(-10, 10, 20), lambda a: a),
        (lambda x: x**3 - A, 1, -np.logspace(-9, 12, 20), np.cbrt),
        (lambda x: x**2 - A, 0, np.logspace(-6, 6, 20), np.sqrt),
        (lambda x: x**2 - A, -1, np.logspace(-6, 6, 20), lambda a: -np.sqrt(a)),
        (lambda x: x - A, 1, [0, 1e9], lambda a: a),
    ],
)
def test_solutions_far_from_the_guess(residual, guess, points, solution):
    assert values(root(residual, guess), points) == pytest.approx(solution(points), rel=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        lambda: root(lambda x: x * x + A, 1),
        lambda: root(lambda x: 1 / (x - A), 0.5, bracket=(0, 1)),
        lambda: root(lambda x: where(x > A, 1, -1) + 0.1 * x, 0.5, bracket=(0, 1)),
        lambda: root(lambda x: x + A, 0.5, bracket=(0, 1)),
        lambda: root(lambda x, y: (x * x + y * y + A, x - y), [1, 2])[0],
        lambda: root(lambda x, y: (x + A, x - y), [0.5, 0], bracket=[(0, 1), (-1, 1)])[1],
    ],
    ids=["no zero", "pole", "jump", "outside", "coupled", "coupled outside"],
)
def test_no_number_without_a_solution(formula):
    assert np.isnan(values(formula(), np.linspace(0.01, 0.99, 99))).all()


def test_a_bracket_picks_the_solution_and_may_be_a_formula():
    assert values(root(lambda x: x * x - A, 0, bracket=(-A, 0)), [4, 9]) == pytest.approx([-2, -3])
    assert values(root(lambda x: x - A, 0.5, bracket=(0, 1)), [0, 1]) == pytest.approx([0, 1])


def test_it_ends_where_plain_newton_did_when_that_converged():
    """Models written for the unguarded method keep their solution, though there are three."""
    for guess in np.linspace(-3, 3, 40):
        x = guess
        for _ in range(6):
            step = (x**3 - 2 * x - 0.3) / (3 * x * x - 2)
            x -= step
        if abs(step) < 1e-5 * abs(x):
            assert values(root(lambda x: x**3 - 2 * x - A, guess), 0.3) == pytest.approx(x, rel=1e-9)


@pytest.mark.parametrize(
    "solved",
    [lambda: root(lambda x: x * x - A, 1), lambda: root(lambda v: (v[0] * v[1] - A, v[0] - v[1]), [1, 3])[0]],
)
def test_derivatives_are_exact_and_skip_the_search(solved):
    found, exact = solved().sx, sqrt(A).sx
    sizes = [ca.n_nodes(each) for each in (found, ca.vertcat(found, ca.jacobian(found, A.sx)))]
    assert sizes[1] < 1.1 * sizes[0]
    for _ in range(3):
        found, exact = ca.jacobian(found, A.sx), ca.jacobian(exact, A.sx)
        assert values(found, [0.3, 50]) == pytest.approx(values(exact, [0.3, 50]), rel=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: root(lambda x: x - A, 1, bracket=(2, 1)), r"must be \(low, high\)"),
        (lambda: root(lambda x: x - A, 3, bracket=(1, 2)), "outside its bracket"),
        (lambda: root(lambda x: A, 1), "does not depend on its unknown"),
        (lambda: root(lambda x: x == A, 1), "write a - b"),
        (lambda: root(A - 1, 1), "must be a function"),
        (lambda: root(lambda x, y: x - y, [1, 1]), "2 unknowns needs as many residuals, not 1"),
        (lambda: root(lambda x, y: (x - A, x), [1, 1]), "do not determine all"),
        (lambda: root(lambda x, y: (x, y), [1, 1], bracket=(0, 2)), r"must be \(low, high\)"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(InputError, match=message):
        call()


ANTOINE = [(10.4, 3200), (10.8, 3700), (11.2, 4170)]
FEED = np.array([0.3, 0.3, 0.4])
HEAT_CAPACITY, LATENT_HEAT, RESIDENCE_TIME = 180, 30000, 120


def flash_drum():
    """A hot feed flashes; its liquid collects in the drum."""
    model = Model("flash", period="10 s")
    hot = model.input("feed_temperature", "K", nominal=400)
    pressure = model.input("pressure", "bar", nominal=1)
    light = model.state("light", "1", initial=0.3)

    def balances(temperature, vapour):
        ratios = [exp(a - b / temperature) / pressure for a, b in ANTOINE]
        split = sum(z * (k - 1) / (1 + vapour * (k - 1)) for z, k in zip(FEED, ratios, strict=True))
        return split, HEAT_CAPACITY * (temperature - hot) + LATENT_HEAT * vapour

    temperature, vapour = root(balances, [350, 0.5], bracket=[(250, 500), (0, 1)])
    model.output("vapour", "1", vapour)
    model.measure(model.output("temperature", "K", temperature), noise=0.1)
    liquid = FEED[0] / (1 + vapour * (exp(ANTOINE[0][0] - ANTOINE[0][1] / temperature) / pressure - 1))
    model.derivative(light, (1 - vapour) * (liquid - light) / RESIDENCE_TIME)
    return model


def flash_by_scipy(hot, pressure):
    def at(vapour):
        temperature = hot - LATENT_HEAT * vapour / HEAT_CAPACITY
        ratios = np.array([np.exp(a - b / temperature) for a, b in ANTOINE]) / pressure
        return temperature, FEED / (1 + vapour * (ratios - 1))

    vapour = brentq(lambda each: at(each)[1].sum() - 1, 1e-6, 0.999, xtol=1e-14)
    return vapour, *at(vapour)


def test_a_flash_drum_matches_scipy():
    system = System(flash_drum())
    integrator = Integrator(system, tolerance=1e-7)
    published = system.kernel(system.g)
    x = expected = np.array([0.3])
    for inputs in np.random.default_rng(0).uniform([380, 0.5], [460, 2], (25, 2)):
        vapour, temperature, liquid = flash_by_scipy(*inputs)

        def slope(time, light, vapour=vapour, liquid=liquid):
            return (1 - vapour) * (liquid[0] - light) / RESIDENCE_TIME

        expected = solve_ivp(slope, (0, 30), expected, rtol=1e-10, atol=1e-12).y[:, -1]
        x = integrator.advance(x, inputs, np.zeros(0), 30)
        assert published(x, inputs, np.zeros(0)) == pytest.approx([*expected, vapour, temperature], rel=1e-7)


def test_a_feed_that_does_not_flash_is_bad_and_names_root():
    sensor = Sensor(flash_drum())
    results = [
        sensor.step(Frame(time, {"feed_temperature": 300, "pressure": 1, "temperature": 300}))
        for time in (0, 10)
    ]
    assert results[-1].quality == "bad"
    cause = sensor.system.why_not_a_number(
        "output", "vapour", np.array([0.3]), np.array([300, 1]), np.zeros(0)
    )
    assert cause == "root found no solution in output 'vapour'"
