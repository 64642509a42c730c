"""Which inputs to keep: each one costs a tag to wire and an instrument that can fail."""

import numpy as np

from softgauge_estimators.learning.regression import SparseFits
from softgauge_estimators.learning.validation import Indices
from softgauge_estimators.learning.windows import Windows
from softgauge_estimators.model.kernel import Array

_MOST_INPUTS = 24
_MOST_CANDIDATES = 60
_FEW_REFERENCES = 300
"""With no more than these, any number of tags is quick to fit."""
_LOSS_SHARE = 0.003
"""Of the mean squared error, that leaving out one input may cost."""
_TOTAL_LOSS_SHARE = 0.025
_CHANCE_REFERENCES = 8
"""A tag that does nothing still explains about so many references' share of that error, at its best delay."""
_PENALTY = 1e-3
"""On the change of an input's share, so that a nearly idle input is not blown up to stand in for another."""


def candidates(windows: Windows, past: Array, target: Array) -> Indices:
    """Of very many tags, those that a sparse fit picks and those that go with the target best alone."""
    count, inputs, _ = past.shape
    if inputs <= _MOST_CANDIDATES or count <= _FEW_REFERENCES:
        return np.arange(inputs)
    fits = SparseFits(windows, past - past.mean(axis=0), target - target.mean())
    merits = fits.explained_alone()
    merits[fits.path(_MOST_INPUTS // 2).any(axis=(0, 2))] = np.inf
    return np.sort(np.argsort(-merits)[:_MOST_CANDIDATES])


def needed_shares(effects: Array, mean_square: float) -> Array:
    """A factor on each input's effect: 0 where the others can stand in for it (backward elimination)."""
    centred = effects - effects.mean(axis=0)
    gram = centred.T @ centred / len(effects)
    allowed = mean_square * (_LOSS_SHARE + _CHANCE_REFERENCES / len(effects))
    allowed_in_all = mean_square * (_TOTAL_LOSS_SHARE + 1.5 * _CHANCE_REFERENCES / len(effects))
    kept = np.flatnonzero(gram.diagonal() > 0) if gram.any() else np.arange(1)
    penalised = gram + np.diag(_PENALTY * (gram.diagonal() + mean_square) + 1e-30)
    shares = np.zeros(len(gram))
    shares[kept] = 1
    lost = 0.0
    while len(kept) > 1:
        inverse = np.linalg.inv(penalised[np.ix_(kept, kept)])
        losses = shares[kept] ** 2 / inverse.diagonal()
        least = int(losses.argmin())
        changed = shares.copy()
        changed[kept] -= inverse[least] * shares[kept[least]] / inverse[least, least]
        changed[kept[least]] = 0
        loss = float((1 - changed) @ gram @ (1 - changed))
        if len(kept) <= _MOST_INPUTS and (loss - lost > allowed or loss > allowed_in_all):
            break
        shares = changed
        lost = loss
        kept = np.delete(kept, least)
    return shares
