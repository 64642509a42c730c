"""A formula that gives no number says which of its parts is to blame."""

import numpy as np
import pytest

from softgauge import Model, exp, log, log10, maximum, minimum, root, sqrt, where
from softgauge_estimators.model.system import System


def explained(system, kind, name, level):
    return system.why_not_a_number(kind, name, np.array([level]), np.zeros(0), np.zeros(0))


@pytest.mark.parametrize(
    ("formula", "level", "cause"),
    [
        (lambda x: 1 + 2 * log(x), -1.0, "log of a negative number"),
        (lambda x: log10(x), 0.0, "log10 of zero"),
        (lambda x: np.sqrt(x) * x, -1.0, "sqrt of a negative number"),
        (lambda x: x / x**2, 0.0, "division by zero"),
        (lambda x: x**0.8, -1.0, "a fractional power of a negative number"),
        (lambda x: exp(x) - exp(2 * x), 800.0, "overflow of exp"),
        (lambda x: where(x > 0, log(x), sqrt(x)), -1.0, "sqrt of a negative number"),
        (lambda x: root(lambda r: r**2 - x, 1.5), -1.0, "root found no solution"),
        (lambda x: maximum(0, minimum(1, root(lambda r: r**2 - x, 1.5))), -1.0, "root found no solution"),
        (lambda x: x, np.nan, "level has no value"),
    ],
)
def test_the_cause_and_its_formula_are_named(formula, level, cause):
    model = Model("tank")
    state = model.state("level", "1", initial=1)
    model.derivative(state, -formula(state))
    model.measure(model.output("shown", "1", formula(state)) + 1, name="meter", unit="1", noise=1)
    system = System(model)
    assert explained(system, "derivative", "level", level) == f"{cause} in the derivative of 'level'"
    assert explained(system, "measurement", "meter", level) == f"{cause} in output 'shown'"
    assert explained(system, "output", "shown", 2.0) == ""


def test_a_failure_is_followed_into_the_law_of_a_rate():
    model = Model("tank")
    level = model.state("level", "m", initial=1)
    model.derivative(level, sum([-model.rate("outflow", "m/s", sqrt(level))] * 3000))
    assert (
        explained(System(model), "derivative", "level", -1.0) == "sqrt of a negative number in rate 'outflow'"
    )
