"""What a fit leaves of the fixed parameters' uncertainty, as the sds and correlations that a model states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from softgauge_estimators.calibration.unknowns import Unknown
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model

_OPEN_SHARE = 0.2
"""Of the wide sd that a parameter gets if it states none. With more left, the data leaves it open."""
_ROUNDING_SHARE = 0.2
"""By how much rounding may change the variance of any combination of the parameters."""


@dataclass(frozen=True)
class JointUncertainty:
    """The errors of fitted parameters, in the units of their `sd`."""

    names: list[str]
    covariance: Array
    prior: Array
    """The covariance before the data."""
    learned: set[str]
    """The values of learned functions."""

    @classmethod
    def of(
        cls, model: Model, unknowns: Sequence[Unknown], position: Array, covariance: Array, prior: Array
    ) -> Self:
        """From the covariance of all positions, and the information that there was about them before."""
        parameters = model.parameters
        chosen = [
            index
            for index, each in enumerate(unknowns)
            if each.kind == "value" and not each.per_run and parameters[each.subject].drift is None
        ]
        # One that nobody doubted and that the data leaves open stays exact. Its partners carry the error.
        while undoubted := [i for i in chosen if not parameters[unknowns[i].subject].sd]:
            sizes = {i: math.sqrt(covariance[i, i]) / unknowns[i].prior_sd for i in undoubted}
            loosest = max(sizes, key=sizes.__getitem__)
            if sizes[loosest] < _OPEN_SHARE:
                break
            shared = covariance[loosest]
            covariance = covariance - np.outer(shared, shared) / shared[loosest]
            chosen.remove(loosest)
        names = [unknowns[index].subject for index in chosen]
        is_relative = [parameters[name].relative for name in names]

        def in_sds(matrix: ArrayLike, at: Array) -> Array:
            slopes = np.array([unknowns[index].slope(at[index]) for index in chosen])
            slopes = np.where(is_relative, np.sign(slopes), slopes)
            return np.asarray(np.asarray(matrix)[np.ix_(chosen, chosen)] * np.outer(slopes, slopes))

        learned = {name for each in model.functions.values() for name in each.parameters}
        return cls(names, in_sds(covariance, position), in_sds(np.linalg.inv(prior), 0 * position), learned)

    def tables(self, widening: float) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
        """The sds and the correlations, widened by a factor but never beyond what they were before.

        An infinite factor leaves out all but the learned functions, which it does not widen: the `sd` of a
        plain parameter also stands for how the next run may differ from these.
        """
        kept = [i for i, name in enumerate(self.names) if widening < math.inf or name in self.learned]
        names = [self.names[index] for index in kept]
        if not names:
            return {}, {}
        among = np.ix_(kept, kept)
        root = np.linalg.cholesky(self.prior[among])
        shares, directions = np.linalg.eigh(
            np.linalg.solve(root, np.linalg.solve(root, self.covariance[among]).T)
        )
        shares = np.clip(shares * (widening**2 if widening < math.inf else 1.0), 1e-12, 1.0)
        covariance = (root @ directions * shares) @ (root @ directions).T
        sds = np.sqrt(np.diag(covariance))
        correlation, digits = _rounded(covariance / np.outer(sds, sds))
        rows = {
            name: {
                other: float(each) for other, each in zip(names[:row], correlation[row], strict=False) if each
            }
            for row, name in enumerate(names)
        }
        return {name: float(f"{sd:.{digits + 1}g}") for name, sd in zip(names, sds, strict=True)}, rows


def _rounded(correlation: Array) -> tuple[Array, int]:
    """To the fewest digits that keep what the data has determined well."""
    values, vectors = np.linalg.eigh(correlation)
    whitening = vectors / np.sqrt(np.maximum(values, 1e-15))
    for digits in range(1, 16):
        rounded = np.round(correlation, digits)
        if np.linalg.norm(whitening.T @ (rounded - correlation) @ whitening, 2) < _ROUNDING_SHARE:
            break
    return rounded, digits
