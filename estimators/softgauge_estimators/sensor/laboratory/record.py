"""A sensor's record against the laboratory, in the spirit of ASTM D3764 and D6299."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

BAND_SD = 1.96
_EWMA_WEIGHT = 0.4
_RUN_SAMPLES = 9
_TREND_SAMPLES = 7


class Score(NamedTuple):
    """A sample beside what the sensor said for its time, knowing only the samples before it."""

    id: str
    variable: str
    taken_at: float
    value: float
    sample_sd: float
    estimate: float
    sd: float
    """NaN if the sensor had no band."""
    is_held: bool = False

    @property
    def error(self) -> float:
        return self.estimate - self.value

    @property
    def limit(self) -> float:
        """Half the 95 % band of the error, which includes the sample's own noise."""
        return BAND_SD * math.hypot(self.sd, self.sample_sd)


class Record(NamedTuple):
    """Of one variable. An error is the estimate minus the sample; a figure without samples is None."""

    variable: str
    count: int  # type: ignore[assignment]
    held: int
    """Samples that were held back. They count in none of the figures."""
    bias: float | None
    rmse: float | None
    in_band: float | None
    """The share of the samples inside the 95 % band."""
    last_value_bias: float | None
    """This and the next: what one gets by taking the last laboratory value as the estimate."""
    last_value_rmse: float | None
    last_value_in_band: float | None
    signals: tuple[str, ...]
    """The control chart's rules that the latest samples break."""
    scores: Sequence[Score]


def records(scores: Iterable[Score]) -> dict[str, Record]:
    by_variable: dict[str, list[Score]] = {}
    for score in sorted(scores, key=lambda each: (each.taken_at, each.id)):
        by_variable.setdefault(score.variable, []).append(score)
    return {name: _record(name, each) for name, each in by_variable.items()}


def _record(name: str, scores: list[Score]) -> Record:
    used = [each for each in scores if not each.is_held]
    own = _figures([(each.error, each.limit) for each in used])
    last_value = _figures([(before.value - each.value, each.limit) for before, each in pairwise(used)])
    standardised = [BAND_SD * each.error / each.limit for each in used if math.isfinite(each.limit)]
    return Record(name, len(used), len(scores) - len(used), *own, *last_value, _signals(standardised), scores)


def _figures(errors: list[tuple[float, float]]) -> tuple[float | None, float | None, float | None]:
    if not errors:
        return None, None, None
    inside = [abs(error) <= limit for error, limit in errors if math.isfinite(limit)]
    rmse = math.sqrt(fmean(error**2 for error, _ in errors))
    return fmean(error for error, _ in errors), rmse, fmean(inside) if inside else None


def _signals(errors: list[float]) -> tuple[str, ...]:
    """`errors` are in sds, the latest last."""
    if not errors:
        return ()
    ewma = 0.0
    for error in errors:
        ewma += _EWMA_WEIGHT * (error - ewma)
    side = math.copysign(1, errors[-1])
    run = [side * error for error in errors[-_RUN_SAMPLES:]]
    changes = [after - before for before, after in pairwise(errors[-_TREND_SAMPLES:])]
    broken = {
        "beyond_3_sd": run[-1] > 3,
        "2_of_3_beyond_2_sd": run[-1] > 2 and sum(each > 2 for each in run[-3:]) >= 2,
        "9_on_one_side": len(run) == _RUN_SAMPLES and min(run) > 0,
        "7_in_a_trend": len(changes) == _TREND_SAMPLES - 1 and (min(changes) > 0 or max(changes) < 0),
        "ewma": abs(ewma) > 3 * math.sqrt(_EWMA_WEIGHT / (2 - _EWMA_WEIGHT)),
    }
    return tuple(name for name, is_broken in broken.items() if is_broken)
