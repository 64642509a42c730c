"""Fisher scoring in a trust region, within bounds."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from softgauge_estimators.calibration.problem import Evaluation, Problem
from softgauge_estimators.model.kernel import Array

_SETTLED_COST = 0.01
"""Of log likelihood: a seventh of a standard deviation is still to go."""
_NEARLY_SETTLED_COST = 0.5
_OPEN_LEVEL_SD = 0.5
_SLOW_GAIN = 0.3
_SLOW_ITERATIONS = 4
_RESTING_ITERATIONS = 4
_RESTING_SD = 0.05
_SMALLEST_RADIUS = 1e-3
_FRESH_RADIUS = 0.05
_LARGEST_RADIUS = 4.0
"""The three are of the trust region, in strides."""


class Optimum(NamedTuple):
    """Where a search ended."""

    position: Array
    evaluation: Evaluation
    iterations: int
    converged: bool


def minimise(
    problem: Problem,
    position: Array,
    tell: Callable[[float], None] = lambda share: None,
    most: int = 40,
    free: Sequence[int] | None = None,
) -> Optimum:
    """At most `most` iterations from `position`, of the `free` unknowns or else all.

    `tell` hears a guess at the share that is done.
    """
    low, high = np.reshape([each.limits for each in problem.unknowns], (-1, 2)).T
    stride = np.array([each.stride for each in problem.unknowns])
    free = list(range(len(position)) if free is None else free)
    moving = free
    radius = 1.0
    first = 0.0
    costs: list[float] = []

    def step_within(here: Evaluation, radius: float) -> tuple[Array, float]:
        box = np.maximum(low - position, -radius * stride), np.minimum(high - position, radius * stride)
        step = np.zeros(len(position))
        if moving:
            curvature = here.curvature[np.ix_(moving, moving)]
            step[moving] = _bounded_step(here.gradient[moving], curvature, box[0][moving], box[1][moving])
        return step, -float(step @ (here.gradient + here.curvature @ step / 2))

    while True:
        here = problem.evaluate(position, moving)
        iterations = len(costs)
        step, remaining = step_within(here, max(radius, 1.0))
        has_settled = remaining < _SETTLED_COST or (
            remaining < _NEARLY_SETTLED_COST and _is_negligible(problem, here, step)
        )
        if has_settled and moving != free:
            moving = free
            continue
        costs.append(here.cost)
        first = first or max(remaining, 1.0)
        closed = math.log(first / max(remaining, _SETTLED_COST)) / math.log(first / _SETTLED_COST)
        tell(max(closed, iterations / most))
        # A kink in a model makes the cost jagged. There a search ends by getting no further.
        creeping = iterations >= _SLOW_ITERATIONS and costs[-1 - _SLOW_ITERATIONS] - here.cost < _SLOW_GAIN
        if has_settled or creeping or iterations == most:
            break
        radius = max(radius, _FRESH_RADIUS)
        while radius > _SMALLEST_RADIUS:
            step, promised = step_within(here, radius)
            gained, length = here.cost - problem.cost(position + step), float(np.abs(step / stride).max())
            if gained > 0.1 * promised:
                break
            radius = length / 3
        else:
            break
        if gained > 0.6 * promised:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        else:
            radius = length if gained > 0.3 * promised else length / 2
        # Where a level hardly matters the information overstates the curvature, and the step falls short.
        while gained > 1.3 * promised:
            further = np.clip(position + 2 * step, low, high) - position
            if (more := here.cost - problem.cost(position + further)) <= gained + _SETTLED_COST:
                break
            step, gained = further, more
        position = np.clip(position + step, low, high)
        # One that hardly moves costs no derivative until the others have settled.
        moves = np.abs(step) * np.sqrt(np.diag(here.curvature))
        is_due = len(costs) % _RESTING_ITERATIONS == 0 or gained < _NEARLY_SETTLED_COST
        moving = [each for each in free if is_due or moves[each] > _RESTING_SD]
    if moving != free:
        here = problem.evaluate(position, free)
    # Half the number of unknowns is what the truth itself lies above the optimum.
    return Optimum(position, here, iterations, remaining <= (0.5 if iterations == most else len(stride) / 2))


def _is_negligible(problem: Problem, here: Evaluation, step: Array) -> bool:
    """A level that the data leaves open by a large factor is not worth settling as finely as the rest."""
    sds = np.sqrt(np.abs(np.diag(np.linalg.inv(here.curvature))))
    is_open = [each.is_level and sd > _OPEN_LEVEL_SD for each, sd in zip(problem.unknowns, sds, strict=True)]
    return bool(np.all(np.abs(step) < np.where(is_open, 0.7, 0.1) * sds))


def _bounded_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    size = np.sqrt(np.diag(curvature))
    values, vectors = np.linalg.eigh(curvature / np.outer(size, size))
    roots = np.sqrt(np.maximum(values, 1e-14))
    target = -(vectors.T @ (gradient / size)) / roots
    solution = lsq_linear(roots[:, None] * vectors.T, target, (low * size, high * size), method="bvls")
    return np.asarray(solution.x / size)
