"""Algebraic equations inside a model: `root` for one unknown, or for several coupled ones.

A formula has no loops, so the search is written out step by step. Derivatives do not run through it: they
come from two last Newton steps, which give those of the implicit function up to the third order.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.expressions import Expr, Value, symbolic
from softgauge_estimators.model.root_search import (
    RELATIVE_TOLERANCE,
    Equations,
    search_coupled,
    search_single,
)

Bracket = Sequence["Value | None"]
_ROUNDING_SHARE = 1e-12
_SHIFT = 2.0**800


def root(
    residual: Callable[..., Any],
    guess: "Value | Sequence[Value]",
    *,
    bracket: "Bracket | Sequence[Bracket | None] | None" = None,
    iterations: int = 6,
    search_steps: int = 18,
) -> Any:
    """The value at which `residual` is zero, such as a pH or a bubble point. It is NaN where none is found.

    For coupled unknowns give a list of guesses. `residual` then takes one argument for each and returns as
    many residuals, and the result is a tuple.

    Args:
        guess: where to start; best of the size of the solution.
        bracket: `(low, high)` around the solution that is meant, with None for no limit; or a list of them.
        iterations: the number of Newton steps.
        search_steps: the number of further steps, for a solution far from the guess. Each costs time.
    """
    for label, count in (("iterations", iterations), ("search_steps", search_steps)):
        if not isinstance(count, int) or count < 0:
            raise ModelError(f"{label} of a root must be a whole number, zero or more, not {count!r}")
    is_coupled = _is_list(guess)
    guesses, brackets = _one_for_each_unknown(guess, bracket) if is_coupled else ([guess], [bracket])
    starts, lows, highs = zip(*map(_start_and_limits, guesses, brackets), strict=True)
    unknowns = [ca.SX.sym("root") for _ in guesses]
    residuals = _residuals(residual, unknowns, is_coupled=is_coupled)
    columns = (unknowns, map(symbolic, residuals), starts, lows, highs)
    equations = Equations(*(ca.vertcat(*each) for each in columns))
    _check_solvable(equations)
    search = search_coupled if len(unknowns) > 1 else search_single
    solution = _polished(equations, search(equations, iterations, search_steps))
    # The residuals at the start stand for the equations when units are checked or a failure is traced.
    operands = tuple(_residuals(residual, starts, is_coupled=is_coupled))
    values = tuple(Expr(each, None, "root", operands) for each in ca.vertsplit(solution))
    return values if is_coupled else values[0]


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _one_for_each_unknown(guess: Any, bracket: Any) -> tuple[list[Any], list[Any]]:
    guesses = list(guess)
    brackets = [None] * len(guesses) if bracket is None else bracket
    if not guesses or not _is_list(brackets) or len(brackets) != len(guesses):
        raise ModelError("a root of several unknowns needs a guess for each, and no bracket or one for each")
    return guesses, list(brackets)


def _start_and_limits(guess: Any, bracket: Any) -> tuple[Any, Any, Any]:
    if bracket is not None and not (_is_list(bracket) and len(bracket) == 2):
        raise ModelError(f"the bracket of a root must be (low, high), not {bracket!r}")
    low, high = (
        symbolic(default if end is None else end, "the bracket of a root")
        for end, default in zip((None, None) if bracket is None else bracket, (-np.inf, np.inf), strict=True)
    )
    if (low >= high).is_one():
        raise ModelError(f"the bracket of a root must be (low, high), not {bracket!r}")
    start = symbolic(guess, "the guess of a root")
    if (start < low).is_one() or (start > high).is_one():
        raise ModelError(f"the guess of a root, {guess!r}, is outside its bracket {bracket!r}")
    return (start if bracket is None else ca.fmin(ca.fmax(start, low), high)), low, high


def _residuals(residual: Callable[..., Any], point: Sequence[Any], *, is_coupled: bool) -> list[Value]:
    if isinstance(residual, Expr) or not callable(residual):
        raise ModelError(
            "the residual of a root must be a function of the unknown, such as lambda x: x**2 - a"
        )
    arguments: list[Any] = [Expr(each) for each in point]
    try:
        inspect.signature(residual).bind(*arguments)
    except TypeError:  # it takes the unknowns as one list, as SciPy's solvers give them
        arguments = [arguments]
    given = residual(*arguments)
    residuals = list(given) if is_coupled and _is_list(given) else [given]
    if len(residuals) != len(point):
        raise ModelError(f"a root of {len(point)} unknowns needs as many residuals, not {len(residuals)}")
    for each in residuals:
        symbolic(each, "the residual of a root")
        if isinstance(each, Expr) and each.operation == "compare":
            raise ModelError("the residual of a root is what must be zero: write a - b, not a == b")
    return residuals


def _check_solvable(equations: Equations) -> None:
    count = equations.unknowns.numel()
    if ca.sprank(equations.jacobian.sparsity()) < count:
        raise ModelError(
            "the residual of a root does not depend on its unknown"
            if count == 1
            else "the residuals of a root do not determine all of its unknowns"
        )


def _polished(equations: Equations, found: Any) -> Any:
    """Two Newton steps from what the search found, or NaN unless they show it to be a solution."""
    value = ca.floor(found * _SHIFT) / _SHIFT  # the same number, but its derivative is zero
    _, first = equations.at(value)
    _, last = equations.at(value + first)
    value = value + first + last
    rounding = _ROUNDING_SHARE * (ca.fabs(value) + equations.smallest_scale)
    tolerance = RELATIVE_TOLERANCE * ca.fabs(value) + rounding
    # Beside a pole the steps are small too, but they grow.
    shrinking = ca.norm_1(last / rounding) <= ca.norm_1(first / rounding) + 1e3
    accepted = ca.vertcat(
        ca.fabs(last) <= tolerance, value >= equations.low - tolerance, value <= equations.high + tolerance
    )
    return ca.if_else(ca.logic_and(shrinking, ca.logic_all(accepted)), value, np.nan)
