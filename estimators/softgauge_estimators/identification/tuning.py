"""P, PI and PID settings by the IMC, SIMC and ITAE rules, in the ideal form that the `pid` controller has."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.identification.margins import Margins, margins
from softgauge_estimators.identification.process import Array, Process

SPEEDS = {"aggressive": 0.5, "moderate": 1.0, "conservative": 2.0}
"""The closed-loop time of the IMC rule, in time constants. The other rules slow down in proportion."""
DERIVATIVE_FILTER = 10.0


class Gains(NamedTuple):
    """The settings of a PID in the ideal form."""

    gain: float
    reset_time: float | None = None
    derivative_time: float | None = None

    @property
    def form(self) -> str:
        return "P" + "I" * bool(self.reset_time) + "D" * bool(self.derivative_time)

    def frequency_response(self, frequency: Array) -> NDArray[np.complex128]:
        s = 1j * frequency
        lead = self.derivative_time or 0.0
        integral = 1 / (self.reset_time * s) if self.reset_time else 0.0
        return np.asarray(self.gain * (1 + integral + lead * s / (1 + lead * s / DERIVATIVE_FILTER)))


class Tuning(NamedTuple):
    """What one rule gives at one speed."""

    rule: str
    speed: str
    gains: Gains
    margins: Margins

    @property
    def robust(self) -> bool:
        return self.margins.gain >= 2 and self.margins.phase >= 30


def imc(process: Process, closed_loop_time: float) -> list[Gains]:
    gain, lag, delay, _ = process
    reset_time = lag + delay / 2
    return [
        Gains(lag / (gain * (closed_loop_time + delay)), lag),
        Gains(
            reset_time / (gain * (closed_loop_time + delay / 2)), reset_time, lag * delay / (2 * reset_time)
        ),
    ]


def simc(process: Process, closed_loop_time: float) -> Gains:
    """A PI for a first-order process, a PID for one of second order."""
    total = closed_loop_time + process.dead_time
    if not (lags := process.lags):  # the controller's zeros cancel the oscillating poles
        reset_time = 2 * (process.damping or 0.0) * process.time_constant
        return Gains(reset_time / (process.gain * total), reset_time, process.time_constant**2 / reset_time)
    gain = lags[0] / (process.gain * total)
    reset_time = min(lags[0], 4 * total)
    if len(lags) == 1:
        return Gains(gain, reset_time)
    factor = 1 + lags[1] / reset_time  # from the series form to the ideal one
    return Gains(gain * factor, reset_time * factor, lags[1] / factor)


def itae(process: Process) -> list[Gains]:
    """The correlations for a load disturbance, which were made for dead times of 0.1 to 1 time constant."""
    gain = process.gain
    lag = process.time_constant
    ratio = process.dead_time / process.time_constant
    return [
        Gains(0.5 * ratio**-1.08 / gain),
        Gains(0.859 * ratio**-0.977 / gain, lag * ratio**0.680 / 0.674),
        Gains(1.357 * ratio**-0.947 / gain, lag * ratio**0.738 / 0.842, 0.381 * lag * ratio**0.995),
    ]


def tunings(first: Process, second: Process | None, period: float) -> list[Tuning]:
    """Every rule at every speed. Give `second` if it fits better: then the margins are taken on it."""
    first = sampled(first, period)
    second = second and sampled(second, period)
    truth = second or first
    truth = truth._replace(dead_time=truth.dead_time + period / 2)
    frequency = np.geomspace(1e-3 / truth.settling_time, 30 / truth.dead_time, 4000)
    plant = truth.frequency_response(frequency)
    found = [
        Tuning(rule, speed, gains, margins(plant * gains.frequency_response(frequency)))
        for speed, slowness in SPEEDS.items()
        for rule, gains in _rules(first, second, slowness)
    ]
    return sorted(found, key=lambda tuning: (len(tuning.gains.form), tuning.rule))


def sampled(process: Process, period: float) -> Process:
    """A dead time under one period cannot be told from none, and would give the fast rules no limit."""
    return process._replace(dead_time=max(process.dead_time, period))


def _rules(first: Process, second: Process | None, slowness: float) -> Iterator[tuple[str, Gains]]:
    for gains in imc(first, slowness * max(first.time_constant, 1.6 * first.dead_time)):
        yield "IMC", gains
    for process in filter(None, (first, second)):
        yield "SIMC", simc(process, 2 * slowness * process.dead_time)
    for gains in itae(first):
        yield "ITAE", gains._replace(gain=gains.gain / (2 * slowness))
