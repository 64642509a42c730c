"""Fisher scoring in a trust region, within bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from softgauge_estimators.calibration.problem import Evaluation, Problem
from softgauge_estimators.model.kernel import Array

_CLOSE_ENOUGH = 0.01
"""Of log likelihood: a seventh of a standard deviation is still to go."""
_SLOW_GAIN, _SLOW_ITERATIONS = 0.3, 4
_SMALLEST_REACH, _FRESH_REACH, _LARGEST_REACH = 1e-3, 0.05, 4.0
"""Of the trust region, in strides."""


class Optimum(NamedTuple):
    position: Array
    evaluation: Evaluation
    iterations: int
    converged: bool


def minimise(problem: Problem, position: Array, tell: Callable[[float], None], most: int = 40) -> Optimum:
    """At most `most` iterations from `position`. `tell` hears a guess at the share that is done."""
    low, high = np.array([each.limits for each in problem.unknowns]).T
    stride, reach, first, costs = np.array([each.stride for each in problem.unknowns]), 1.0, 0.0, []

    def step_within(here: Evaluation, reach: float) -> tuple[Array, float]:
        box = np.maximum(low - position, -reach * stride), np.minimum(high - position, reach * stride)
        step = _bounded_step(here, *box)
        return step, -float(step @ (here.gradient + here.curvature @ step / 2))

    while True:
        here = problem.evaluate(position)
        costs.append(here.cost)
        remaining, iterations = step_within(here, max(reach, 1.0))[1], len(costs) - 1
        first = first or max(remaining, 1.0)
        closed = math.log(first / max(remaining, _CLOSE_ENOUGH)) / math.log(first / _CLOSE_ENOUGH)
        tell(max(closed, iterations / most))
        # A kink in a model makes the cost jagged. There a search ends by getting no further.
        creeping = iterations >= _SLOW_ITERATIONS and costs[-1 - _SLOW_ITERATIONS] - here.cost < _SLOW_GAIN
        if remaining < _CLOSE_ENOUGH or creeping or iterations == most:
            break
        reach = max(reach, _FRESH_REACH)
        while reach > _SMALLEST_REACH:
            step, promised = step_within(here, reach)
            gained, length = here.cost - problem.cost(position + step), float(np.abs(step / stride).max())
            if gained > 0.1 * promised:
                break
            reach = length / 3
        else:
            break
        if gained > 0.6 * promised:
            reach = min(max(reach, 2 * length), _LARGEST_REACH)
        else:
            reach = length if gained > 0.3 * promised else length / 2
        # Where a level hardly matters the information overstates the curvature, and the step falls short.
        while gained > 1.3 * promised:
            further = np.clip(position + 2 * step, low, high) - position
            if (more := here.cost - problem.cost(position + further)) <= gained + _CLOSE_ENOUGH:
                break
            step, gained = further, more
        position = np.clip(position + step, low, high)
    # Half the number of unknowns is what the truth itself lies above the optimum.
    return Optimum(position, here, iterations, remaining < (0.5 if iterations == most else len(stride) / 2))


def _bounded_step(here: Evaluation, low: Array, high: Array) -> Array:
    size = np.sqrt(np.diag(here.curvature))
    values, vectors = np.linalg.eigh(here.curvature / np.outer(size, size))
    roots = np.sqrt(np.maximum(values, 1e-14))
    target = -(vectors.T @ (here.gradient / size)) / roots
    solution = lsq_linear(roots[:, None] * vectors.T, target, (low * size, high * size), method="bvls")
    return np.asarray(solution.x / size)
