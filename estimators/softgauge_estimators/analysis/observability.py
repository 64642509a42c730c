"""Stability, observability and detectability. States count in their initial sds, readings in their noise."""

from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from softgauge_estimators.analysis.trajectory import NominalTrajectory, Response
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.linearization import NEUTRAL, Lineariser, leading
from softgauge_estimators.observers.numerics.vectorized import root

_RELATIVE_ROUNDING = 1e-8
_NARROWED_SHARE = 0.7
"""A variable is seen if the run leaves less than this share of its initial sd."""
_LEAST_PARTICIPATION = 0.1
"""A mode in which the user's own states take less part than this belongs to a transport delay."""


class Mode(NamedTuple):
    """An eigenvalue, and the states that take most part in it."""

    rate: float
    """In 1/s. A negative one decays."""
    frequency: float
    """In rad/s."""
    states: str


class Observability(NamedTuple):
    """How much of its uncertain start a run's readings reveal."""

    unknowns: int
    """Independent uncertainties at the start: of states and of drifting parameters."""
    rank: int
    above_noise: int
    condition: float | None
    """None without full rank."""
    faint: list[str]
    """Variables about which the readings say little or nothing."""


def modes(system: System, trajectory: NominalTrajectory) -> list[Mode]:
    """Of the states at the start of the trajectory, slowest first, with one entry for a complex pair."""
    count = len(system.states)
    slopes = Lineariser(system)(trajectory.states[0], trajectory.inputs[0], system.nominal_parameters)
    dynamics = slopes.dynamics[:count, :count]
    shown = [index for index in range(count) if not system.states[index].internal]
    # A delay outside every loop has only its own modes. They repeat, which spoils the participation factors.
    _, loops = connected_components(dynamics != 0, connection="strong")
    kept = np.flatnonzero(np.isin(loops, loops[shown]))
    values, vectors = np.linalg.eig(dynamics[np.ix_(kept, kept)])
    shares = np.zeros((count, len(kept)))
    shares[kept] = np.abs(vectors * np.linalg.pinv(vectors).T)  # participation factors have no units
    found = [
        Mode(float(value.real), float(value.imag), leading(system, shown, share[shown]))
        for value, share in zip(values, shares.T, strict=True)
        if value.imag >= 0 and share[shown].sum() > _LEAST_PARTICIPATION * share.sum()
    ]
    return sorted(found, reverse=True)


def stability(found: list[Mode], period: float) -> str:
    growth = found[0].rate * period
    return "unstable" if growth > NEUTRAL else "marginal" if growth > -NEUTRAL else "stable"


def observability(system: System, trajectory: NominalTrajectory, response: Response) -> Observability:
    """From the slopes of a run's readings by its start, which span what the Lie derivatives' slopes span."""
    start = system.start(
        trajectory.inputs[0], system.nominal_parameters, np.full(len(system.measurements), np.nan)
    )
    directions = root(start.covariance)
    directions = directions[:, np.linalg.norm(directions / system.scale[:, None], axis=0) > 1e-6]
    unknowns = directions.shape[1]
    seen = np.vstack([response.by_start @ directions, np.zeros((unknowns, unknowns))])
    _, sizes, axes = np.linalg.svd(seen, full_matrices=False)
    rank = int(np.sum(sizes > _RELATIVE_ROUNDING * sizes.max(initial=0)))
    left = np.linalg.norm(directions @ axes.T / np.hypot(1, sizes), axis=1) / system.scale
    faint = _shown_names(system, left > _NARROWED_SHARE)
    condition = float(sizes[0] / sizes[-1]) if rank == unknowns > 0 else None
    return Observability(unknowns, rank, int(np.sum(sizes > 1)), condition, faint)


def undetectable(system: System, trajectory: NominalTrajectory, size: int) -> list[str]:
    """Among the first `size` entries of x, those in modes that neither fade nor show (the test of Hautus)."""
    slopes = Lineariser(system)(trajectory.states[0], trajectory.inputs[0], system.nominal_parameters)
    scale = system.scale[:size]
    dynamics = slopes.dynamics[:size, :size] * scale / scale[:, None] * trajectory.duration
    readings = slopes.readings[:, :size] * scale / slopes.noise[:, None]
    hidden = np.zeros(size)
    for value in np.linalg.eigvals(dynamics):
        if value.real * trajectory.period / trajectory.duration > -NEUTRAL:
            _, sizes, axes = np.linalg.svd(np.vstack([dynamics - value * np.eye(size), readings]))
            hidden = np.maximum(hidden, np.linalg.norm(axes[sizes < 1e-6], axis=0))
    return _shown_names(system, hidden > 0.1)


def _shown_names(system: System, chosen: Iterable[bool]) -> list[str]:
    return [each.name for each in compress(system.estimated, chosen) if not each.internal]
