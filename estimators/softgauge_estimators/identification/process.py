"""First- and second-order lags with dead time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Process(NamedTuple):
    """gain exp(-dead_time s) / (T s + 1), or over (T^2 s^2 + 2 damping T s + 1), with T the time constant."""

    gain: float
    time_constant: float
    dead_time: float = 0.0
    damping: float | None = None

    @property
    def poles(self) -> list[complex]:
        if self.damping is None:
            return [complex(-1 / self.time_constant)]
        # The tiny floor keeps a double pole apart, which the partial fractions need.
        fast = self.damping + complex(self.damping**2 - 1 or 1e-12) ** 0.5
        return [-1 / (fast * self.time_constant), -fast / self.time_constant]

    @property
    def lags(self) -> list[float] | None:
        """The time constants of its lags in series, the slowest first; None if it oscillates."""
        return None if self.damping is not None and self.damping < 1 else [-1 / p.real for p in self.poles]

    @property
    def settling_time(self) -> float:
        """About how long a step takes to get within 5 % of its end."""
        return self.dead_time - 3 / self.poles[0].real

    def step_response(self, time: Array) -> Array:
        elapsed = np.maximum(time - self.dead_time, 0.0)
        if self.damping is None:
            return np.asarray(-self.gain * np.expm1(-elapsed / self.time_constant))
        slow, fast = self.poles
        remaining = (fast * np.exp(slow * elapsed) - slow * np.exp(fast * elapsed)) / (fast - slow)
        return np.asarray(self.gain * (1 - remaining.real))

    def frequency_response(self, frequency: Array) -> NDArray[np.complex128]:
        s = 1j * frequency
        lags = np.prod([1 - s / pole for pole in self.poles], axis=0)
        return np.asarray(self.gain * np.exp(-self.dead_time * s) / lags)
