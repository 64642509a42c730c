"""All that a plant test tells: models, how well they predict data they were not fitted on, and tunings."""

from collections.abc import Iterator
from itertools import pairwise
from math import sqrt
from typing import NamedTuple

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.fit import Fit, fit_first_order, fit_second_order
from softgauge_estimators.identification.process import Array, Process
from softgauge_estimators.identification.record import PlantTest
from softgauge_estimators.identification.tuning import Tuning, sampled, tunings


class Check(NamedTuple):
    """Predictions from the input alone, by the first- and the second-order model."""

    record: PlantTest
    start: float
    """Errors count from this time."""
    predictions: list[Array]

    @property
    def rmses(self) -> list[float]:
        counted = self.record.time >= self.start
        return [sqrt(np.mean((each - self.record.output)[counted] ** 2)) for each in self.predictions]


class IdentificationStudy(NamedTuple):
    record: PlantTest
    fits: list[Fit]
    """Of first and second order, on the whole record."""
    held_back: Check | None
    tunings: list[Tuning]
    warnings: list[str]
    process: Process
    """The one on which margins are taken."""

    def check(self, other: PlantTest) -> Check:
        """Predict another run, which has to start at rest. Only its starting level is taken from it."""
        steps = other.step_times()
        level = other.output[other.time <= max(other.time[0], steps[0] if steps else 0.0)].mean()
        return Check(other, 0.0, [level + other.response(fit.process) for fit in self.fits])


class StepChange(NamedTuple):
    """One step of the input, and the models fitted to it alone."""

    time: float
    before: float
    after: float
    """The input's two levels."""
    fits: list[Fit]
    problem: str | None = None
    """Why there are no fits."""


def study(record: PlantTest, hold_back: float = 0.3) -> IdentificationStudy:
    """`hold_back` is the share at the end of the record that a second fit has to predict unseen."""
    first, second = fits = _both_orders(record)
    better = second.rmse < 0.95 * first.rmse
    warnings = list(_doubts(record, first.process, second.rmse))
    held_back = None
    if hold_back:
        start = (1 - hold_back) * float(record.time[-1])
        try:
            early = _both_orders(record.between(0.0, start))
        except InputError:
            warnings.append(
                f"not validated: the first {1 - hold_back:.0%} of the record does not give a model"
            )
        else:
            held_back = Check(record, start, [fit.predict(record) for fit in early])
            if min(held_back.rmses) > max(3 * early[1].rmse, 0.1 * float(np.ptp(record.output))):
                warnings.append(
                    "the held-back data is predicted poorly: suspect a disturbance or nonlinearity"
                )
    # A second lag trades against dead time in the fit, and too little dead time makes a tuning unsafe.
    doubt = min(second.sds.dead_time, max(first.process.dead_time - second.process.dead_time, 0.0))
    cautious = second.process._replace(dead_time=second.process.dead_time + doubt)
    found = tunings(first.process, cautious if better else None, record.period)
    process = sampled(cautious if better else first.process, record.period)
    return IdentificationStudy(record, fits, held_back, found, warnings, process)


def each_step(record: PlantTest) -> list[StepChange]:
    """One model for each step of the input, which shows how the process changes with its operating point."""
    times = record.step_times()
    steps = []
    if not times:
        raise InputError("the input makes no steps, so there is only the overall model")
    for earlier, (time, end) in zip([0.0, *times], pairwise([*times, float(record.time[-1])]), strict=False):
        part = record.between(time - (time - earlier) / 4, end - record.period / 2)
        before = float(part.input[0] - part.moves[0])
        after = float(record.input[round((time + end) / 2 / record.period)])
        try:
            steps.append(StepChange(time, before, after, _both_orders(part)))
        except InputError as error:
            steps.append(StepChange(time, before, after, [], str(error)))
    return steps


def _both_orders(record: PlantTest) -> list[Fit]:
    first = fit_first_order(record)
    return [first, fit_second_order(record, first)]


def _doubts(record: PlantTest, process: Process, rmse: float) -> Iterator[str]:
    if rmse > 0.5 * record.output.std():
        yield "the models explain little of the output: it is noisy, or something else moves it too"
    if process.settling_time > record.time[-1] - min(record.step_times(), default=0.0):
        yield "the record ends before the output would settle, so the gain is an extrapolation"
    if process.time_constant < 2 * record.period:
        yield "the process is about as fast as the sampling, so its times are rough"
    spacings = np.diff(record.time)
    if (gap := spacings.max()) > max(process.time_constant, 10 * np.median(spacings)):
        yield f"the record has a gap of {gap:g} s; the input is taken to have held its value"
