"""Stability, observability and detectability. States count in their initial sds, readings in their noise."""

from typing import NamedTuple

import numpy as np

from softgauge_estimators.analysis.trajectory import NominalTrajectory, Response
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.linearization import NEUTRAL, Lineariser, leading
from softgauge_estimators.observers.numerics.vectorized import root

_ROUNDING = 1e-8
_NARROWED = 0.7
"""A variable is seen if the run leaves less than this share of its initial sd."""


class Mode(NamedTuple):
    rate: float
    """In 1/s. A negative one decays."""
    frequency: float
    """In rad/s."""
    states: str


class Observability(NamedTuple):
    unknowns: int
    """Independent uncertainties at the start: of states and of drifting parameters."""
    rank: int
    above_noise: int
    condition: float | None
    """None without full rank."""
    faint: list[str]
    """Variables about which the readings say little or nothing."""


def modes(system: System, course: NominalTrajectory) -> list[Mode]:
    """Of the states at the start of the course, slowest first, with one entry for a complex pair."""
    count = len(system.states)
    slopes = Lineariser(system)(course.states[0], course.inputs[0], system.nominal_parameters)
    values, vectors = np.linalg.eig(slopes.dynamics[:count, :count])
    shares = np.abs(vectors * np.linalg.pinv(vectors).T)  # participation factors have no units
    found = [
        Mode(float(value.real), float(value.imag), leading(system, range(count), share))
        for value, share in zip(values, shares.T, strict=True)
        if value.imag >= 0
    ]
    return sorted(found, reverse=True)


def stability(found: list[Mode], period: float) -> str:
    growth = found[0].rate * period
    return "unstable" if growth > NEUTRAL else "marginal" if growth > -NEUTRAL else "stable"


def observability(system: System, course: NominalTrajectory, response: Response) -> Observability:
    """From the slopes of a run's readings by its start, which span what the Lie derivatives' slopes span."""
    start = system.start(
        course.inputs[0], system.nominal_parameters, np.full(len(system.measurements), np.nan)
    )
    directions = root(start.covariance)
    directions = directions[:, np.linalg.norm(directions / system.scale[:, None], axis=0) > 1e-6]
    unknowns = directions.shape[1]
    seen = np.vstack([response.by_start @ directions, np.zeros((unknowns, unknowns))])
    _, sizes, axes = np.linalg.svd(seen, full_matrices=False)
    rank = int(np.sum(sizes > _ROUNDING * sizes.max(initial=0)))
    left = np.linalg.norm(directions @ axes.T / np.hypot(1, sizes), axis=1) / system.scale
    faint = [name for name, share in zip(system.names, left, strict=True) if share > _NARROWED]
    condition = float(sizes[0] / sizes[-1]) if rank == unknowns > 0 else None
    return Observability(unknowns, rank, int(np.sum(sizes > 1)), condition, faint)


def undetectable(system: System, course: NominalTrajectory, size: int) -> list[str]:
    """Among the first `size` entries of x, those in modes that neither fade nor show (the test of Hautus)."""
    slopes = Lineariser(system)(course.states[0], course.inputs[0], system.nominal_parameters)
    scale = system.scale[:size]
    dynamics = slopes.dynamics[:size, :size] * scale / scale[:, None] * course.duration
    readings = slopes.readings[:, :size] * scale / slopes.noise[:, None]
    hidden = np.zeros(size)
    for value in np.linalg.eigvals(dynamics):
        if value.real * course.period / course.duration > -NEUTRAL:
            _, sizes, axes = np.linalg.svd(np.vstack([dynamics - value * np.eye(size), readings]))
            hidden = np.maximum(hidden, np.linalg.norm(axes[sizes < 1e-6], axis=0))
    return [name for name, share in zip(system.names, hidden, strict=False) if share > 0.1]
