"""One feedback loop: its frequency response, its margins and its root locus."""

from collections.abc import Mapping, Sequence
from math import degrees
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.margins import where_zero
from softgauge_estimators.identification.process import Array, Process
from softgauge_estimators.identification.state_space import (
    TRUSTED_DELAY_PHASE,
    StateSpace,
    dead_time,
    lags,
    side_by_side,
    static,
)

Complex = NDArray[np.complex128]

_FREQUENCIES_PER_DECADE = 500
_NEUTRAL_GROWTH_PER_PERIOD = 1e-9
_HIGHEST_PHASE_PER_PERIOD = 8.0
"""In rad: a little over the 2 pi at which holding the output alone lags by half a turn."""
_LOCUS_POINTS = 600


class LinearProcess(NamedTuple):
    """How some variables answer the manipulated input."""

    system: StateSpace
    """Without dead times, and with an output for each of `dead_times`."""
    dead_times: Mapping[str, float]
    """In seconds from the controller's move to its reading, by variable."""
    period: float
    """Of the controller. Holding its output for that long acts as a dead time of half of it."""

    @classmethod
    def identified(cls, processes: Mapping[str, Process], period: float) -> "LinearProcess":
        system = static([[1.0]] * len(processes)).then(side_by_side(*map(lags, processes.values())))
        return cls(system, {name: each.dead_time for name, each in processes.items()}, period)

    def to(self, names: Sequence[str]) -> StateSpace:
        """From the controller's output to these readings, with every dead time."""
        chosen = self.system.outputs([list(self.dead_times).index(name) for name in names]).pruned()
        shared = min(self.dead_times[name] for name in names)
        further = side_by_side(*(dead_time(self.dead_times[name] - shared) for name in names))
        return dead_time(shared + self.period / 2).then(chosen).then(further)


class Crossover(NamedTuple):
    """A stability margin, and the frequency at which it is taken."""

    margin: float
    frequency: float
    """In rad/s."""


class Loop:
    """`open_loop` is the loop gain L, cut at one place; the closed loop has the poles of 1 / (1 + L)."""

    def __init__(self, name: str, open_loop: StateSpace, process: LinearProcess) -> None:
        self.name = name
        self.open_loop = open_loop.pruned()
        if not (len(self.open_loop.a) or self.open_loop.d.any()):
            raise InputError(f"the manipulated input has no effect on {name} at the operating point")
        self.poles = self.closed_poles(1.0)
        self.is_stable = bool(np.all(self.poles.real * process.period < _NEUTRAL_GROWTH_PER_PERIOD))
        highest = TRUSTED_DELAY_PHASE / (max(process.dead_times.values()) + process.period / 2)
        highest = min(highest, _HIGHEST_PHASE_PER_PERIOD / process.period)
        self.frequency = _frequencies(np.append(self.poles, self.closed_poles(0.0)), highest)
        self.response = self.open_loop.frequency_response(self.frequency)
        self.gain_margin = self._gain_margin()
        """The factor on the gain, nearest to 1, at which a pole crosses the imaginary axis."""
        self.phase_margin = self._phase_margin()
        """In degrees: the smallest in size. Either margin is None if the loop has no such crossover."""

    def closed_poles(self, factor: float) -> Complex:
        """With the controller's gain multiplied by `factor`."""
        a, b, c, d = self.open_loop
        return np.linalg.eigvals(a - factor / (1 + factor * d[0, 0]) * b @ c).astype(complex)

    def zeros(self) -> Complex:
        import scipy.linalg  # slow to import, and every command loads this module

        a, b, c, d = self.open_loop
        pencil, _ = scipy.linalg.matrix_balance(np.block([[a, b], [c, d]]), permute=False)
        found: Complex = scipy.linalg.eigvals(pencil, np.diag([*np.ones(len(a)), 0.0]))
        return found[np.isfinite(found)]

    def root_locus(self, highest_factor: float) -> Complex:
        """A row for each factor on the gain, from zero up, and a column for each branch."""
        from scipy.optimize import linear_sum_assignment  # slow to import, and only plots need it

        rows = [self.closed_poles(0.0)]
        for factor in np.geomspace(1e-4, highest_factor, _LOCUS_POINTS):
            poles = self.closed_poles(factor)
            _, order = linear_sum_assignment(np.abs(rows[-1][:, None] - poles) ** 2)
            rows.append(poles[order])
        return np.array(rows)

    def _gain_margin(self) -> Crossover | None:
        size, phase = np.log(np.abs(self.response)), np.unwrap(np.angle(self.response))
        half_turn = np.cos(phase / 2)
        factors = np.exp(-where_zero(half_turn, size))
        found = list(zip(factors.tolist(), where_zero(half_turn, self.frequency).tolist(), strict=True))
        # An unstable process under a P controller starts on the negative real axis.
        if self.response[0].real < 0 and abs(size[1] - size[0]) < 1e-6:
            found.append((float(np.exp(-size[0])), 0.0))
        return Crossover(*min(found, key=lambda each: abs(np.log(each[0])))) if found else None

    def _phase_margin(self) -> Crossover | None:
        size, phase = np.log(np.abs(self.response)), np.unwrap(np.angle(self.response))
        margins = [degrees(each) % 360 - 180 for each in where_zero(size, phase)]
        found = list(zip(margins, where_zero(size, self.frequency).tolist(), strict=True))
        return Crossover(*min(found, key=lambda each: abs(each[0]))) if found else None


def _frequencies(poles: Complex, highest: float) -> Array:
    """From well under the slowest pole that is not an integrator."""
    speeds = np.abs(poles)
    lowest = 1e-3 * speeds[speeds > 1e-10 * highest].min(initial=highest)
    return np.geomspace(lowest, highest, round(_FREQUENCIES_PER_DECADE * np.log10(highest / lowest)))
