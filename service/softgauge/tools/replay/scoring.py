"""Errors against references and checks of the innovations, summed as the steps go by."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt

import numpy as np

from softgauge_drivers.historian.series import Series
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.blocks import ResultBlock
from softgauge_estimators.sensor.laboratory.record import BAND_SD


@dataclass
class Errors:
    """Running sums of errors, and of how many lay inside the 95 % band."""

    count: int = 0
    unanswered: int = 0
    """Reference values at whose time the estimate was bad."""
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0
    banded: int = 0
    covered: int = 0

    def add(self, errors: Array, sds: Array) -> None:
        known = np.isfinite(errors)
        errors = errors[known]
        sds = sds[known]
        self.count += len(errors)
        self.unanswered += len(known) - len(errors)
        self.total += float(errors.sum())
        self.squares += float(errors @ errors)
        self.largest = max(self.largest, float(abs(errors).max(initial=0)))
        self.banded += int(np.isfinite(sds).sum())
        self.covered += int((abs(errors) <= BAND_SD * sds).sum())

    def summary(self) -> dict[str, float | None]:
        count = self.count
        return {
            "points": count,
            "unanswered": self.unanswered,
            "rmse": sqrt(self.squares / count) if count else None,
            "bias": self.total / count if count else None,
            "largest": self.largest if count else None,
            "coverage": self.covered / self.banded if self.banded else None,
        }


class ReferenceScore:
    """One estimate against its reference, at the reference's own times."""

    def __init__(self, column: int, reference: Series) -> None:
        self.errors = Errors()
        self._column = column
        self._blocks = reference.blocks()
        self._waiting = np.empty((2, 0))
        self._last = np.empty((3, 0))

    def add(self, block: ResultBlock) -> None:
        rows = [block.times, block.values[:, self._column], block.sds[:, self._column]]
        steps = np.hstack([self._last, rows])
        self._last = steps[:, -1:]
        times = np.round(steps[0], 5)
        values, sds = steps[1:]
        for at, truth in self._until(times[-1]):
            at, truth = at[at >= times[0]], truth[at >= times[0]]
            self.errors.add(np.interp(at, times, values) - truth, np.interp(at, times, sds))

    def _until(self, end: float) -> Iterator[Array]:
        while True:
            cut = int(np.searchsorted(self._waiting[0], end, "right"))
            yield self._waiting[:, :cut]
            self._waiting = self._waiting[:, cut:]
            if self._waiting.size or (block := next(self._blocks, None)) is None:
                return
            good = block[block["verdict"] == 0]
            self._waiting = np.array([np.round(good["time"], 5), good["value"]])


def last_value_errors(reference: Series, known_from: Array, known: Array, start: float, end: float) -> Errors:
    """The errors of taking the latest reported laboratory value as the estimate."""
    errors = Errors()
    for block in reference.blocks():
        good = block[(block["verdict"] == 0) & (block["time"] >= start) & (block["time"] <= end)]
        latest = np.append(np.nan, known)[np.searchsorted(known_from, good["time"], "left")]
        errors.add(latest - good["value"], np.full(len(good), np.nan))
    return errors


class Whiteness:
    """Innovations of a well-tuned filter have mean 0 and sd 1, and say nothing about the next one."""

    def __init__(self) -> None:
        self._errors = Errors()
        self._products = 0.0
        self._last = np.empty(0)

    def add(self, innovations: Array) -> None:
        used = innovations[np.isfinite(innovations)]
        self._errors.add(used, np.ones(len(used)))
        run = np.append(self._last, used)
        self._products += float(run[1:] @ run[:-1])
        self._last = run[-1:]

    def summary(self) -> dict[str, float | None]:
        errors = self._errors
        if errors.count < 2:
            return {
                "points": errors.count,
                "mean": None,
                "sd": None,
                "autocorrelation": None,
                "coverage": None,
            }
        mean = errors.total / errors.count
        variance = max(errors.squares / errors.count - mean**2, 0.0)
        lagged = (self._products / (errors.count - 1) - mean**2) / variance if variance else 0.0
        return {
            "points": errors.count,
            "mean": mean,
            "sd": sqrt(variance),
            "autocorrelation": min(max(lagged, -1.0), 1.0),
            "coverage": errors.covered / errors.count,
        }
