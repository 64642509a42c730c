"""What a filter learns within the run at this noise, and what it cannot tell apart meanwhile."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from softgauge_estimators.analysis.filter_errors import FilterError, final_errors
from softgauge_estimators.analysis.trajectory import NominalTrajectory
from softgauge_estimators.model.declarations import Parameter
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System

_LEARNED_SHARE = 0.5
"""A quantity counts as learned once its sd stays under this share of the initial one."""
_SETTLED_SHARE = 0.2
"""Under this share of its initial sd an error is too small for a trade-off to matter."""
_TRADE_OFF_CORRELATION = 0.9
_FOLLOWING_CORRELATION = 0.7
_BRIEF_SHARE_OF_RUN = 0.1
"""Nearly everything trades off in the first few readings, so a shorter trade-off is not reported."""


class Learning(NamedTuple):
    """Of a state or learned parameter with no instrument of its own. The sds are in its unit."""

    name: str
    initial_sd: float
    final_sd: float
    """With the instruments' offsets, as the `ekf` would publish it."""
    halved_after: float | None
    """In seconds; None if that takes longer than the run."""


class TradeOff(NamedTuple):
    """Two quantities of which the readings fix only a combination."""

    names: list[str]
    correlation: float
    """Of their errors, where it is strongest."""
    until: float | None
    """In seconds; None if it outlasts the run."""


def learning(system: System, history: Sequence[FilterError]) -> list[Learning]:
    sds = np.array([each.sds for each in history])
    found = []
    for index in _unmeasured(system, history[0]):
        declared = system.estimated[index]
        column = sds[:, index]
        size = abs(declared.value) if isinstance(declared, Parameter) and declared.relative else 1.0
        halved_after = _time_after_last(history, column > _LEARNED_SHARE * column[0])
        found.append(Learning(declared.name, float(size * column[0]), float(size * column[-1]), halved_after))
    return found


def trade_offs(
    system: System, trajectory: NominalTrajectory, history: Sequence[FilterError]
) -> list[TradeOff]:
    """From noise and drift alone, the longest first: a shared offset also correlates what is well apart."""
    covariances = np.array([each.covariance for each in history])
    sds = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))
    matters = sds > _SETTLED_SHARE * sds[0]
    is_late = np.array([each.time >= _BRIEF_SHARE_OF_RUN * history[-1].time for each in history])
    no_instruments = np.zeros(0, dtype=int)
    unaided = np.array([covariances[0], final_errors(system, trajectory, no_instruments).covariance])
    found = []
    for first, second in combinations(_unmeasured(system, history[0]), 2):
        if second < len(system.states):  # the errors of two states go together wherever one feeds the other
            continue
        correlations = _correlations(covariances, first, second)
        trades = (np.abs(correlations) > _TRADE_OFF_CORRELATION) & matters[:, first] & matters[:, second]
        if not np.any(trades & is_late):
            continue
        strongest = float(max(correlations[trades], key=abs))
        # A state that merely follows a parameter shares its error even with no instrument at all.
        unaided_correlations = _correlations(unaided, first, second) * np.sign(strongest)
        if unaided_correlations.max() < _FOLLOWING_CORRELATION:
            names = [system.names[second], system.names[first]]
            found.append(TradeOff(names, strongest, _time_after_last(history, trades)))
    return sorted(found, key=lambda each: (-(each.until or np.inf), -abs(each.correlation)))


def _correlations(covariances: Array, first: int, second: int) -> Array:
    product = np.abs(covariances[:, first, first] * covariances[:, second, second])
    correlations: Array = covariances[:, first, second] / np.sqrt(product + 1e-300)
    return correlations


def _unmeasured(system: System, start: FilterError) -> list[int]:
    return [
        index
        for index, each in enumerate(system.estimated)
        if not each.internal and index not in system.measured_states and start.covariance[index, index] > 0
    ]


def _time_after_last(history: Sequence[FilterError], holds: Array) -> float | None:
    """The first time from which a condition no longer holds; None if it holds at the end."""
    return None if holds[-1] else history[int(np.flatnonzero(holds)[-1]) + 1].time
