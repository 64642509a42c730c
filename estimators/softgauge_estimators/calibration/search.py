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
_SMALLEST_REACH, _LARGEST_REACH = 1e-3, 4.0
"""Of the trust region, in strides."""


class Optimum(NamedTuple):
    position: Array
    evaluation: Evaluation
    iterations: int
    remaining: float
    """The log likelihood that another step promises."""

    @property
    def converged(self) -> bool:
        """Within one standard deviation, which is as near as a model with kinks may get."""
        return self.remaining < 0.5


def minimise(problem: Problem, position: Array, tell: Callable[[float], None], most: int = 40) -> Optimum:
    """At most `most` iterations from `position`. `tell` hears a guess at the share that is done."""
    low, high = np.array([each.limits for each in problem.unknowns]).T
    stride, reach = np.array([each.stride for each in problem.unknowns]), 1.0
    first = 0.0

    def step_within(here: Evaluation, reach: float) -> tuple[Array, float]:
        step = _bounded_step(
            here, np.maximum(low - position, -reach * stride), np.minimum(high - position, reach * stride)
        )
        return step, -float(step @ (here.gradient + here.curvature @ step / 2))

    for iteration in range(most + 1):
        here = problem.evaluate(position)
        remaining = step_within(here, max(reach, 1.0))[1]
        first = first or max(remaining, 1.0)
        closed = math.log(first / max(remaining, _CLOSE_ENOUGH)) / math.log(first / _CLOSE_ENOUGH)
        tell(max(closed, iteration / most))
        if remaining < _CLOSE_ENOUGH or iteration == most:
            break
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
    return Optimum(position, here, iteration, remaining)


def _bounded_step(here: Evaluation, low: Array, high: Array) -> Array:
    size = np.sqrt(np.diag(here.curvature))
    values, vectors = np.linalg.eigh(here.curvature / np.outer(size, size))
    roots = np.sqrt(np.maximum(values, 1e-14))
    target = -(vectors.T @ (here.gradient / size)) / roots
    solution = lsq_linear(roots[:, None] * vectors.T, target, (low * size, high * size), method="bvls")
    return np.asarray(solution.x / size)
