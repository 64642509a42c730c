"""How well the data determines each unknown.

If the model is right, the innovations are independent and the inverse of Fisher's information is the
covariance. On real data they seldom are. So the gradient is also summed over spans of time and over runs:
where those disagree about an unknown by more than chance allows, their scatter gives the interval (a
cluster-robust sandwich, with the small-sample correction of Bell and McCaffrey, 2002). That cannot
see an error of the estimate which lasts through a run, so the references' own correlation widens it too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from softgauge_estimators.calibration.problem import Evaluation
from softgauge_estimators.model.kernel import Array

CONFIDENCE = 0.95
_INTERVAL_SDS = float(special.ndtri((1 + CONFIDENCE) / 2))
_SIGNIFICANCE = 0.05
_RUNS_SIGNIFICANCE = 0.3
"""How unlikely a disagreement must be before it counts. Runs are few, so their test is weak: it is eased once
some unknown shows that the model is off. Not before, since between two runs it widens sevenfold or more."""
_UNINFORMED_SHARE = 0.5
"""The share of the variance before the data, above which the data has said little."""
_INSEPARABLE_CORRELATION = 0.98
"""The multiple correlation with the other unknowns from which one counts as inseparable."""


class Certainty(NamedTuple):
    """Of one unknown, as a position."""

    sd: float
    half_width: float
    """Of the interval."""
    widened: float
    """The width over what independent innovations would give."""
    informed: bool
    """The data would determine it if all the others were known."""
    partners: list[int]
    """Unknowns whose change could make up for a change of this one."""


def certainties(optimum: Evaluation, prior: Array, position: Array) -> tuple[list[Certainty], Array]:
    """Also the positions' covariance. `prior` is the information about them before the data."""
    if not len(position):
        return [], prior
    # In units of each one's sd before the data.
    unit = np.sqrt(np.diag(np.linalg.inv(prior)))
    units = np.outer(unit, unit)
    informations = optimum.block_informations * units
    total = informations.sum(axis=0)
    before = np.linalg.cholesky(np.linalg.inv(prior * units))
    values, vectors = np.linalg.eigh(before.T @ total @ before)
    root = before @ vectors / np.sqrt(np.maximum(values, 0) + 1)
    covariance = root @ root.T
    # At a bound all blocks pull the same way, which is no disagreement: judge them where they would lead.
    gradients = optimum.block_gradients * unit - informations @ covariance @ (optimum.gradient * unit)
    plain = np.sqrt(np.diag(covariance))
    lasting = covariance + covariance @ (optimum.repetition * units) @ covariance
    sd = np.sqrt(np.diag(lasting))
    half_width = _INTERVAL_SDS * sd
    for robust, freedom, counts in _disagreements(root, gradients, informations, optimum.block_runs):
        wider = robust * special.stdtrit(freedom, (1 + CONFIDENCE) / 2)
        sd, half_width = np.maximum(sd, counts * robust), np.maximum(half_width, counts * wider)
    # Disagreement cannot make it less certain than it was before, unless it has moved further than that.
    ceiling = np.maximum(_INTERVAL_SDS, np.abs(position) / unit)
    sd, half_width = np.minimum(sd, ceiling / _INTERVAL_SDS), np.minimum(half_width, ceiling)
    alone = 1 / (np.diag(total) + 1)
    found = [
        Certainty(
            float(sd[i] * unit[i]),
            float(half_width[i] * unit[i]),
            float(half_width[i] / (_INTERVAL_SDS * plain[i])),
            bool(alone[i] < _UNINFORMED_SHARE),
            _partners(covariance, i)
            if alone[i] < (1 - _INSEPARABLE_CORRELATION**2) * covariance[i, i]
            else [],
        )
        for i in range(len(prior))
    ]
    return found, lasting * units


def _disagreements(
    root: Array, gradients: Array, informations: Array, runs: list[str]
) -> Iterator[tuple[Array, Array, Array]]:
    """Among spans, then among runs: each unknown's sd, its degrees of freedom, and whether it counts."""
    by_run = (np.array(runs) == np.unique(runs)[:, None]).astype(float)
    least = 1.0
    for members, eased in ((np.eye(len(runs)), _SIGNIFICANCE), (by_run, _RUNS_SIGNIFICANCE)):
        if len(members) > 1:
            robust, freedom = _sandwich(root, members @ gradients, np.tensordot(members, informations, 1))
            chances = special.chdtrc(freedom, freedom * robust**2 / np.sum(root**2, axis=1))
            least = min(least, chances.min())
            yield robust, freedom, chances < (eased if least < _SIGNIFICANCE / len(root) else _SIGNIFICANCE)


def _sandwich(root: Array, gradients: Array, informations: Array) -> tuple[Array, Array]:
    """Each unknown's sd from the disagreement of the clusters, and its degrees of freedom."""
    leverages = root.T @ informations @ root
    shares, directions = np.linalg.eigh(leverages)
    # A cluster has pulled the fit towards itself, which hides this much of its disagreement.
    gains = np.maximum(1 - shares, 0.02) ** -0.5
    restored = root @ (directions * gains[:, None, :]) @ directions.transpose(0, 2, 1)
    pulls = np.einsum("cij,cj->ci", restored, gradients @ root)
    # Satterthwaite's approximation, from the covariance that the pulls would have if the model were right.
    carried = restored @ leverages
    expected = -np.einsum("cij,dij->icd", carried, carried)
    clusters = np.arange(len(gradients))
    expected[:, clusters, clusters] += np.einsum("cij,cij->ic", carried, restored)
    freedom = np.einsum("icc->i", expected) ** 2 / np.maximum(np.sum(expected**2, axis=(1, 2)), 1e-300)
    return np.sqrt(np.sum(pulls**2, axis=0)), np.maximum(freedom, 1.0)


def _partners(covariance: Array, index: int) -> list[int]:
    """The fewest others that, once known, would pin this one down."""
    found: list[int] = []
    rest = covariance.copy()
    target = 0.1 * covariance[index, index]
    while rest[index, index] > target and len(found) < len(rest) - 1:
        explained = rest[index] ** 2 / np.maximum(np.diag(rest), 1e-300)
        explained[[index, *found]] = -1
        best = int(explained.argmax())
        found.append(best)
        rest = rest - np.outer(rest[best], rest[best]) / rest[best, best]
    return sorted(found)
