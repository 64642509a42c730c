"""Conditions and choices on CasADi columns, entry by entry."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import casadi as ca

where = ca.if_else
no = ca.logic_not


def in_pairs(combine: Callable[[Any, Any], Any], terms: Sequence[Any], nothing: float) -> Any:
    """Combined as a balanced tree, whose branches a processor works on side by side."""
    if len(terms) < 2:
        return terms[0] if terms else ca.SX(nothing)
    half = len(terms) // 2
    return combine(in_pairs(combine, terms[:half], nothing), in_pairs(combine, terms[half:], nothing))


def both(*conditions: Any) -> Any:
    return reduce(ca.logic_and, conditions)


def either(*conditions: Any) -> Any:
    return in_pairs(ca.logic_or, conditions, 0)


def any_of(column: Any) -> Any:
    return reduce(ca.logic_or, ca.SX(column).nonzeros(), ca.SX(0))


def all_of(column: Any) -> Any:
    return reduce(ca.logic_and, ca.SX(column).nonzeros(), ca.SX(1))


def finite(values: Any) -> Any:
    return ca.fabs(values) < math.inf


def at_most(values: Any, limit: Any) -> Any:
    """Quicker than `fmin`. A NaN value stays NaN."""
    return where(limit < values, limit, values)


def at_least(values: Any, limit: Any) -> Any:
    return where(values < limit, limit, values)


def averaged(mean: Any, latest: Any, steps: float) -> Any:
    """A running mean over about this many steps. It stands still where there is no latest value."""
    return where(finite(latest), mean + (latest - mean) * (1 / steps), mean)


def column(values: Any) -> Any:
    """Numbers or scalar formulas as a column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *values)
