"""From a response over windows to what a sensor runs: a dead time and a short chain of equal lags."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import gammainc

from softgauge_estimators.learning.validation import Indices
from softgauge_estimators.learning.windows import Windows
from softgauge_estimators.model.kernel import Array

_MOST_STAGES = 8
_MOST_STAGES_IN_ALL = 48
_NOISE_SHARE = 1e-3
"""White noise of this share of an input's variance is assumed, so that no chain amplifies noise."""


class Chain(NamedTuple):
    """Times are in steps. There is a gain for the delayed input and one for each stage."""

    dead_time: int
    lag: float
    gains: Array

    def stages(self, signal: Array, steps: Indices) -> Array:
        """The delayed signal and each stage at these steps, exactly as for an input held between steps."""
        rate = 1 / self.lag
        moved = np.concatenate([np.zeros(self.dead_time), signal - signal[0]])[: len(signal)]
        stages = [moved]
        for order in range(1, len(self.gains)):
            drive = gammainc(order, rate) * moved
            for back in range(1, order):
                drive += math.exp(-rate) * rate**back / math.factorial(back) * stages[order - back]
            stages.append(lfilter([0, 1], [1, -math.exp(-rate)], drive))
        values: Array = np.column_stack([each[steps] for each in stages]) + signal[0]
        return values


NO_EFFECT = Chain(0, 1.0, np.zeros(1))


def shortest_chains(windows: Windows, past: Array, weights: Array, tolerance: float) -> list[Chain]:
    """A chain for each input. `tolerance` is the mean square by which all together may miss the responses."""
    options = [_best_of_each_order(windows, past[:, index], each) for index, each in enumerate(weights)]
    tolerance /= len(options)
    while True:
        chains = [
            next(chain for miss, chain in each if miss <= tolerance + min(miss for miss, _ in each))
            for each in options
        ]
        if sum(len(each.gains) - 1 for each in chains) <= _MOST_STAGES_IN_ALL:
            return chains
        tolerance *= 1.5


def _best_of_each_order(windows: Windows, past: Array, weights: Array) -> list[tuple[float, Chain]]:
    centred = (past - past.mean(axis=0)).astype(float)
    gram = centred.T @ centred / len(past) + np.diag(_NOISE_SHARE / windows.widths)
    best = [(math.inf, NO_EFFECT)] * (_MOST_STAGES + 1)
    for lag in windows.lags.tolist():
        shapes = windows.chain(windows.dead_times, lag, _MOST_STAGES)
        products = shapes @ gram @ shapes.transpose(0, 2, 1) + 1e-7 * np.eye(_MOST_STAGES + 1)
        wanted = shapes @ gram @ weights
        for order in range(min(_MOST_STAGES, int(windows.horizon / lag / 1.5)) + 1):
            used = slice(order + 1)
            gains = np.linalg.solve(products[:, used, used], wanted[:, used, None])[..., 0]
            misses = weights @ gram @ weights - np.sum(gains * wanted[:, used], axis=1)
            index = int(misses.argmin())
            if misses[index] < best[order][0]:
                best[order] = misses[index], Chain(int(windows.dead_times[index]), lag, gains[index])
    return best


def matched(chain: Chain, stages: Array, effect: Array) -> Chain:
    """The gains were found on windows, which only approximate the stages. This removes the difference."""
    centred = stages - stages.mean(axis=0)
    gram = centred.T @ centred + _NOISE_SHARE * len(stages) * np.eye(len(chain.gains))
    change = np.linalg.solve(gram, centred.T @ (effect - stages @ chain.gains))
    return chain._replace(gains=chain.gains + change)
