"""How long an estimate stays uncertain after a start, or after something that may have led it astray."""

import math
from typing import Any

from softgauge_estimators.observers.base import Observer

_START_PERIODS = 10
_MOST_PERIODS_AFTER_DIVERGING = 200
_MOST_PERIODS_AFTER_MISMATCH = 1000


def default_length(observer: Observer[Any]) -> float:
    model = observer.system.model
    # A covariance says for itself how little is known at first; without one, only time can tell.
    settling = 0.0 if observer.has_covariance or model.batch else observer.settling_time()
    return max(model.warm_up or _START_PERIODS * observer.period, settling)


class WarmUp:
    def __init__(self, observer: Observer[Any], length: float) -> None:
        self._observer, self._length = observer, length
        self.forget()

    def forget(self) -> None:
        self.ends_at = -math.inf
        self.recovered_at = -math.inf
        """When a restart after diverging is over."""

    def start(self, now: float) -> None:
        self.ends_at = max(self.ends_at, now + self._length)

    def diverged(self, now: float) -> None:
        self.ends_at = self.recovered_at = now + self._settling(_MOST_PERIODS_AFTER_DIVERGING)

    def blind(self, since: float, now: float) -> None:
        self._prolong(since, now, self._length)

    def grossly_mismatched(self, since: float, now: float) -> None:
        """A filter matches the measurements again while it is still sure of wrong hidden states."""
        if self._observer.has_covariance and not self._observer.system.model.batch:
            self._prolong(since, now, self._settling(_MOST_PERIODS_AFTER_MISMATCH))

    def repaired(self, now: float) -> None:
        """The cause of a gross mismatch has been undone, which leaves nothing to recover from."""
        self.ends_at = min(self.ends_at, max(self.recovered_at, now + self._length))

    def _prolong(self, since: float, now: float, longest: float) -> None:
        """Trust comes back as slowly as it went, but within `longest`."""
        earned = min(max(self.ends_at, since) + 2 * (now - since), now + longest)
        self.ends_at = max(self.ends_at, earned)

    def _settling(self, most_periods: int) -> float:
        observer = self._observer
        settling: float = observer.system.shared("settling time", observer.settling_time)
        return min(settling, most_periods * observer.period)
