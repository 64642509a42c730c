"""How the errors of fixed parameters go together."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.kernel import Array

Correlations = Mapping[frozenset[str], float]
"""By pair of parameters. A pair that is left out is independent."""


def checked_pair(first: str, second: str, coefficient: object) -> dict[frozenset[str], float]:
    if first == second:
        raise ModelError(f"{first} cannot be correlated with itself")
    if isinstance(coefficient, bool) or not isinstance(coefficient, Real) or not -1 < float(coefficient) < 1:
        raise ModelError(
            f"the correlation of {first} and {second} must be a number between -1 and 1, not {coefficient!r}"
        )
    return {frozenset((first, second)): float(coefficient)}


def correlation_matrix(correlations: Correlations, names: Sequence[str]) -> Array:
    matrix = np.eye(len(names))
    position = {name: index for index, name in enumerate(names)}
    for (first, second), coefficient in correlations.items():
        if first in position and second in position:
            matrix[position[first], position[second]] = coefficient
            matrix[position[second], position[first]] = coefficient
    return matrix


def correlation_root(correlations: Correlations, names: Sequence[str]) -> Array:
    """The lower triangle that turns independent errors of unit variance into these."""
    matrix = correlation_matrix(correlations, names)
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        shares = np.abs(np.linalg.eigh(matrix)[1][:, 0])
        involved = [name for name, share in zip(names, shares, strict=True) if share > 0.2 * shares.max()]
        raise ModelError(f"the correlations among {', '.join(involved)} contradict each other") from None
