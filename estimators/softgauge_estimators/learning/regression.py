"""Two families of linear fits on windowed inputs, each as a path from strong to weak regularisation.

`past` has the axes reference, input and window, and is centred. A fit has the axes input and window.
"""

from collections.abc import Iterator

import numpy as np

from softgauge_estimators.learning.windows import Windows
from softgauge_estimators.model.kernel import Array

PENALTIES = 10.0 ** np.arange(1, -6.1, -0.5)
"""Relative to the mean square of a feature."""
_MOST_FEATURES = 260
_FEWEST_SHAPES = 4
_MOST_SHAPES = 16
_LEAST_NEW_SHARE = 1e-4
"""Of a term's variance, that the other terms must leave for it to be told from them."""
_STATIC_PREFERENCE = 4.0
"""A lag or a dead time has to explain this many error variances more than the input as it is."""


def ridge_path(features: Array, target: Array, penalties: Array = PENALTIES) -> Array:
    """Ridge regression's coefficients, a column for each penalty."""
    is_wide = features.shape[1] > len(features)
    gram = features @ features.T if is_wide else features.T @ features
    scale = np.trace(gram) / features.shape[1] or 1.0
    values, vectors = np.linalg.eigh(gram)
    projected = vectors.T @ (target if is_wide else features.T @ target)
    solved: Array = vectors @ (projected[:, None] / (np.maximum(values, 0)[:, None] + scale * penalties))
    return features.T @ solved if is_wide else solved


def smooth_shapes(windows: Windows, past: Array) -> Iterator[Array]:
    """For each length of memory, the few shapes of response that matter most. The first has no memory."""
    _, inputs, size = past.shape
    yield np.eye(size)[:, :1]
    rows = past[:: len(past) // 500 + 1].reshape(-1, size).astype(float)
    covariance = rows.T @ rows / len(rows)
    count = int(np.clip(_MOST_FEATURES // inputs, _FEWEST_SHAPES, _MOST_SHAPES))
    memory = 1.5
    while memory < windows.horizon / 2:
        root = windows.smooth_prior(memory)
        yield root @ np.linalg.eigh(root.T @ covariance @ root)[1][:, -count:]
        memory *= max(2.5, windows.horizon**0.16)


def smooth_fits(past: Array, target: Array, shapes: Array) -> Array:
    """Every input gets a smooth response. There is a fit for each penalty."""
    count, inputs, size = past.shape
    features = (past.reshape(-1, size) @ shapes.astype(past.dtype)).reshape(count, -1).astype(float)
    fits: Array = ridge_path(features, target).T.reshape(len(PENALTIES), inputs, -1) @ shapes.T
    return fits


class SparseFits:
    """Forward selection of terms, each of which is one input behind a dead time and a first-order lag."""

    def __init__(self, windows: Windows, past: Array, target: Array) -> None:
        self._past = past
        self._target = target
        self._shapes = shapes = windows.first_order
        by_input = past.transpose(1, 0, 2)
        grams = np.array([(each := block.astype(float)).T @ each for block in by_input])
        self._squares = np.sum((shapes @ grams) * shapes, axis=2)
        self._with_target = self._products(target)
        self._terms: dict[tuple[int, int], tuple[Array, Array]] = {}

    def path(self, length: int) -> Array:
        """A fit for each number of terms. A new term may change which shape suits the earlier ones."""
        chosen: list[tuple[int, int]] = []
        fits = np.zeros((length, *self._past.shape[1:]))
        for fit in fits:
            chosen += self._best_beside(chosen)
            for _ in range(2 * len(chosen) * (len(chosen) > 1)):
                chosen = chosen[1:] + self._best_beside(chosen[1:])
            for (index, shape), gain in zip(chosen, self._solve(chosen)[0], strict=True):
                fit[index] += gain * self._shapes[shape]
        return fits

    def explained_alone(self) -> Array:
        """For each input, the sum of squares that its best term explains."""
        explained: Array = np.max(self._with_target**2 / np.maximum(self._squares, 1e-30), axis=1)
        return explained

    def best_term(self) -> tuple[int, int] | None:
        """The input and the row of `Windows.first_order` that explain most."""
        return next(iter(self._best_beside([])), None)

    def _best_beside(self, chosen: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """The term that lowers the error most, if any is new."""
        gains, inverse_root = self._solve(chosen)
        products = np.array([self._term(each)[1] for each in chosen]).reshape(-1, self._squares.size)
        left = self._squares.ravel() - np.sum((inverse_root @ products) ** 2, axis=0)
        is_new = left > _LEAST_NEW_SHARE * self._squares.ravel()
        if not is_new.any():
            return []
        explained = (self._with_target.ravel() - gains @ products) ** 2 / np.where(is_new, left, np.inf)
        unexplained = self._target @ self._target - gains @ [self._with_target[each] for each in chosen]
        explained = explained.reshape(self._squares.shape)
        explained[:, 0] += _STATIC_PREFERENCE * max(unexplained - explained.max(), 0) / len(self._target)
        best = int(np.where(is_new, explained.ravel(), -1).argmax())
        return [divmod(best, len(self._shapes))]

    def _solve(self, chosen: list[tuple[int, int]]) -> tuple[Array, Array]:
        """The gains, and the inverse of a root of the terms' products with each other."""
        signals = np.array([self._term(each)[0] for each in chosen]).reshape(-1, len(self._target))
        gram = signals @ signals.T
        inverse_root = np.linalg.inv(np.linalg.cholesky(gram + 1e-9 * np.diag(gram.diagonal())))
        return inverse_root.T @ inverse_root @ (signals @ self._target), inverse_root

    def _term(self, term: tuple[int, int]) -> tuple[Array, Array]:
        """Its signal, and the product of that with every other term."""
        if term not in self._terms:
            signal = self._past[:, term[0]] @ self._shapes[term[1]]
            self._terms[term] = signal, self._products(signal)
        return self._terms[term]

    def _products(self, signal: Array) -> Array:
        count, inputs, size = self._past.shape
        by_window = signal.astype(self._past.dtype) @ self._past.reshape(count, -1)
        products: Array = by_window.reshape(inputs, size) @ self._shapes.T
        return products
