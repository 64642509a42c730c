"""The input and output of a plant test, made ready for fitting."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Self

import numpy as np
from scipy.signal import oaconvolve

from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.process import Array, Process

FEWEST_SAMPLES = 12
MOST_SAMPLES = 20_000
"""A longer output is thinned. That costs a little precision, which the stated sds show, and adds no bias."""
MOST_GRID_POINTS = 1_000_000


@dataclass(frozen=True)
class PlantTest:
    """The input is on an even grid from time 0. The output keeps its own times, so gaps invent nothing."""

    period: float
    input: Array
    """The mean over each period."""
    time: Array
    output: Array
    input_before: float | None = None
    """If given, the process was at rest with this input until time 0."""

    @classmethod
    def of(
        cls, input_time: Array, inputs: Array, time: Array, output: Array, input_before: float | None = None
    ) -> Self:
        """From samples at rising times, NaN where missing. An input holds until its next sample."""
        input_time = input_time[np.isfinite(inputs)]
        inputs = inputs[np.isfinite(inputs)]
        if not len(inputs):
            raise InputError("the input has no usable value")
        usable = np.isfinite(output) & (time >= input_time[0])
        time = time[usable] - input_time[0]
        output = output[usable]
        input_time = input_time - input_time[0]
        if (count := len(np.unique(time))) < FEWEST_SAMPLES:
            raise InputError(f"the output has {count} usable samples; a fit needs at least {FEWEST_SAMPLES}")
        spacings = [np.median(np.diff(each)) for each in map(np.unique, (time, input_time)) if len(each) > 1]
        period = float(max(min(spacings), time[-1] / MOST_GRID_POINTS))
        stride = ceil(len(time) / MOST_SAMPLES)
        time = time[::stride]
        output = output[::stride]
        edges = period * np.arange(int(time[-1] / period) + 3)
        knots = np.append(input_time, max(input_time[-1], edges[-1]) + period)
        area = np.append(0.0, np.cumsum((inputs - inputs[0]) * np.diff(knots)))
        return cls(
            period, inputs[0] + np.diff(np.interp(edges, knots, area)) / period, time, output, input_before
        )

    @cached_property
    def grid(self) -> Array:
        return self.period * np.arange(len(self.input), dtype=float)

    @cached_property
    def moves(self) -> Array:
        return np.diff(self.input, prepend=self.input[0] if self.input_before is None else self.input_before)

    @cached_property
    def _deviation(self) -> Array:
        return np.cumsum(self.moves)

    def response(self, process: Process) -> Array:
        """The change that the input causes in the output, at the output's times."""
        settled = process.dead_time + 10 * (process.settling_time - process.dead_time)
        pulse = np.diff(process.step_response(self.grid[: int(settled / self.period) + 3]), prepend=0.0)
        on_grid = oaconvolve(self._deviation, pulse)[: len(self.grid)]
        return np.asarray(np.interp(self.time, self.grid, on_grid))

    def between(self, start: float, end: float) -> "PlantTest":
        """A part, with its time counted from the grid point nearest to `start`."""
        first = round(start / self.period)
        inside = (self.time >= first * self.period) & (self.time <= end)
        inputs = self.input[first : int(end / self.period) + 2]
        time = self.time[inside] - first * self.period
        before = None if first else self.input_before
        return PlantTest(self.period, inputs, time, self.output[inside], before)

    def step_times(self) -> list[float]:
        """When the input jumps, clear of its own noise. A jump that takes a few samples counts once."""
        sizes = np.abs(self.moves)
        jumps = np.flatnonzero(
            sizes > max(0.02 * np.ptp(np.append(0, self._deviation)), 8 * np.median(sizes))
        )
        return [float(self.grid[index]) for index in jumps[np.diff(jumps, prepend=-np.inf) > 5]]
