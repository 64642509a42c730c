"""How badly the filter predicts a segment: minus the log likelihood, with its gradient and curvature."""

import threading
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.calibration.equations import FitEquations, PassValues
from softgauge_estimators.calibration.filtering import filter_for
from softgauge_estimators.calibration.schedule import Visits
from softgauge_estimators.calibration.segments import Segment
from softgauge_estimators.correlation import correlation_length
from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.kernel import Array

_OUTLIER_SD = 3.0
"""A reference further than this many sd from the estimate counts for less and less: it may be a typo."""
_SETTLING_STEPS = 10
_ONE_THREAD = threading.Lock()
"""A cluster's worker has several threads, and building CasADi graphs is not safe among them."""


class SegmentJob(NamedTuple):
    """All that a worker needs for one `Misfit`."""

    equations: FitEquations
    segment: Segment
    visits: Visits
    trial: PassValues
    moved: list[tuple[PassValues, float]]
    """For each derivative: the trial with that unknown moved, and how far."""
    weight: float
    """What a measurement counts for, if a reference counts for one."""
    blocks: int
    """How many spans of time to report apart."""


class Misfit(NamedTuple):
    """One segment's share of an `Evaluation`."""

    cost: float
    reference_cost: float
    """The references' part of the cost."""
    largest_score: float
    lag_sums: Array
    """Sums over the measurements' innovations: of the products of neighbours, and of the squares."""
    gradients: Array
    """By block and unknown."""
    informations: Array
    """Fisher's information matrix of each block."""
    stiffening: Array
    """Curvature to add to the information while variances are far too small, so that no step overshoots."""
    repetition: Array
    """What the gradient's covariance has beyond the information, since the references' errors last."""
    outliers: list[tuple[int, int]]
    """The step and the column of each reference value that counted for less than half."""


def reference_weights(segment: Segment, visits: Visits) -> Array:
    """What a value of each reference counts for.

    An estimate's error changes slowly, so a reference that is logged at every step says the same thing many
    times over. A segment is worth at most fifty values, and one more for each hundred steps. Each sample that
    corrects the estimate begins a new error.
    """
    counts = np.isfinite(segment.references).sum(axis=0)
    worth = 50 + len(segment.times) / 100 + visits.is_fed.sum(axis=0)
    return np.asarray(np.minimum(1.0, worth / np.maximum(counts, 1)))


def misfit(job: SegmentJob) -> Misfit | DivergenceError:
    try:
        with _ONE_THREAD, np.errstate(all="ignore"):
            found = filter_for(job.equations).run(job.segment, job.visits, job.trial, job.moved)
            return _summed(job, *found)
    except DivergenceError as error:
        return error


def _summed(job: SegmentJob, innovations: Array, variances: Array) -> Misfit:
    present = np.isfinite(job.segment.observed)
    if job.segment.taken_over:  # that beginning owes nothing to the unknowns, so let the filter forget it
        present[:_SETTLING_STEPS] = False
    steps, columns = np.nonzero(present)
    innovations = innovations[:, steps, columns].T
    variances = variances[:, steps, columns].T
    sds = np.sqrt(variances[:, 0])
    is_reference = columns >= job.equations.measurements
    z = innovations[:, 0] / sds
    excess = np.where(is_reference, np.maximum(np.abs(z) / _OUTLIER_SD, 1.0), 1.0)
    weights = np.append(
        np.full(job.equations.measurements, job.weight), reference_weights(job.segment, job.visits)
    )
    weights = (weights * job.segment.weights)[columns]
    squares = (z / excess) ** 2
    costs = weights * (squares / 2 + _OUTLIER_SD**2 * np.log(excess) + np.log(sds))

    roots = np.sqrt(weights)[:, None]
    by_mean = roots * innovations[:, 1:] / (sds * excess)[:, None]
    by_log_sd = roots * variances[:, 1:] / (2 * variances[:, :1])
    gradients = roots * ((z / excess)[:, None] * by_mean + (1 - squares)[:, None] * by_log_sd)
    edges = np.searchsorted(steps * job.blocks // len(present), np.arange(job.blocks + 1))
    blocks = [slice(*each) for each in pairwise(edges.tolist())]

    def information(at: Any) -> Array:
        return np.asarray(by_mean[at].T @ by_mean[at] + 2 * by_log_sd[at].T @ by_log_sd[at])

    informations = np.array(list(map(information, blocks)))
    # With this factor, one step takes a lone variance to the mean square of its innovations.
    means = np.maximum(np.bincount(columns, squares)[columns] / np.bincount(columns)[columns], 1 + 1e-6)
    stiffening = 2 * by_log_sd.T @ (((means - 1) / np.log(means) - 1)[:, None] * by_log_sd)
    if not np.isfinite(costs.sum() + informations.sum() + stiffening.sum()):
        raise DivergenceError("the covariance has lost its meaning")
    series = [z[columns == column] for column in range(job.equations.measurements)]
    repetition = np.zeros_like(stiffening)
    for column in np.unique(columns[is_reference]):
        at = columns == column
        stated = np.nan_to_num(job.segment.stated_sds[steps[at], column - job.equations.measurements])
        times = weights[at][0] * _repeats((z / excess)[at], 1 - (stated / sds[at]) ** 2)
        repetition += max(times - 1, 0) * information(at)
    ignored = excess**2 > 2
    return Misfit(
        float(costs.sum()),
        float(costs[is_reference].sum()),
        float(np.abs(z[~is_reference]).max(initial=0)),
        sum((np.array([each[1:] @ each[:-1], each @ each]) for each in series), np.zeros(2)),
        np.array([gradients[at].sum(axis=0) for at in blocks]),
        informations,
        stiffening,
        repetition,
        list(zip(steps[ignored].tolist(), columns[ignored].tolist(), strict=True)),
    )


def _repeats(errors: Array, own_shares: Array) -> float:
    """How many of a reference's errors, in sd, are worth one independent error.

    If they are far smaller than the filter expects, an error that lasted throughout has gone into the
    unknowns. `own_shares` are the parts of their variances that are not the laboratory's stated noise.
    """
    absorbed = max(min(1 - 2 * float(np.mean(errors**2)), float(own_shares.mean())), 0.0)
    return absorbed * len(errors) + (1 - absorbed) * correlation_length(errors)
