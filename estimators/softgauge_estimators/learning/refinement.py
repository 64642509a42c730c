"""Dead times and lags between the points of their grids, where exact references show them."""

from collections.abc import Callable, Iterator

import numpy as np

from softgauge_estimators.learning.chains import Chain
from softgauge_estimators.model.kernel import Array

_FITTED_SHARE = 0.6
_LEAST_GAIN = 0.15
"""Of the mean squared error on the later references, that a change must remove."""
_CHANCE_REFERENCES = 40
"""With few references, a change must also remove so many of their shares of that error."""
_MOST_MOVES = 8
_LAG_RATIOS = (0.8, 0.93, 1.07, 1.25)
_SHORTEST_LAG_STEPS = 0.6


def refined(
    chain: Chain, stages_of: Callable[[Chain], Array], wanted: Array, corrected: Callable[[Array], Array]
) -> Chain:
    """The chain itself, unless one nearby, fitted on the earlier references, is clearly better on the later.

    `wanted` is what the other inputs leave of the references. `corrected` applies the bias update.
    """
    split = round(_FITTED_SHARE * len(wanted))
    wanted = corrected(wanted - wanted.mean())

    def regressors(option: Chain) -> Array:
        stages = stages_of(option)
        return corrected(stages - stages.mean(axis=0))

    def later_error(option: Chain) -> float:
        x = regressors(option)
        return float(
            np.mean((wanted[split:] - x[split:] @ np.linalg.lstsq(x[:split], wanted[:split])[0]) ** 2)
        )

    share = 1 - max(_LEAST_GAIN, _CHANCE_REFERENCES / len(wanted))
    to_beat = share * float(np.mean((wanted - regressors(chain) @ chain.gains)[split:] ** 2))
    best = chain
    lowest = later_error(chain)
    for _ in range(_MOST_MOVES):
        error, _, option = min((later_error(each), n, each) for n, each in enumerate(_neighbours(best)))
        if error > lowest * (1 - _LEAST_GAIN / 10):
            break
        best = option
        lowest = error
    if lowest >= to_beat:
        return chain
    return best._replace(gains=np.linalg.lstsq(regressors(best), wanted)[0].astype(float))


def _neighbours(chain: Chain) -> Iterator[Chain]:
    for move in {1, chain.dead_time // 25 + 1}:
        yield chain._replace(dead_time=chain.dead_time + move)
        yield chain._replace(dead_time=max(chain.dead_time - move, 0))
    if len(chain.gains) > 1:
        yield from (chain._replace(lag=max(chain.lag * each, _SHORTEST_LAG_STEPS)) for each in _LAG_RATIOS)
