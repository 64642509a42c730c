"""Recursive least squares for y[k] = -a y[k-1] + b u[k-1-n], in deviations from the last state of rest.

Forgetting lets the fit follow the process, but without excitation it would blow the covariance up and fit the
noise. So the fit runs only while a gate is open, which a recent change of some signal does.
"""

from math import exp, log, nan
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from softgauge_estimators.settings import Delay, Settings

GATE_CLOSING_SHARE = 0.1
_LEARNED = ("theta", "information", "samples", "unexplained", "motion")


class RecursiveSettings(Settings):
    excitation: PositiveFloat
    """The smallest change of the exciting signal to learn from. Keep it well clear of that signal's noise."""
    forgetting: float | None = Field(default=None, gt=0.5, le=1)
    """The weight that the past keeps at each step. The default remembers two time constants."""
    smoothing: Delay | None = None
    """A filter on both signals, which takes out noise and leaves the model as it is. The default is a sixth
    of the time constant."""


class RecursiveFit(NamedTuple):
    settings: RecursiveSettings
    period: float
    time_constant: float
    """A rough one. It sets how long the gate stays open."""
    dead_time: float

    def update(self, memory: Any, u: float, y: float, exciter: float) -> Any:
        """Take in `y` and the input that has held since the last sample. `memory` is None at first."""
        settings = self.settings
        fading = exp(-self.period / self.time_constant)
        if memory is None:
            memory = {
                "theta": [0.0, 0.0],
                "information": None,
                "samples": 0,
                "unexplained": 0.0,
                "motion": 0.0,
            }
        if "y" not in memory:
            past = {"y": y, "u": [u] * (round(self.dead_time / self.period) + 1), "exciter": exciter}
            return {**memory, **past, "rest": [y, u], "gate": 0.0, "open": False}
        smoothing = self.time_constant / 6 if settings.smoothing is None else settings.smoothing
        share = 1 - exp(-self.period / smoothing) if smoothing else 1.0
        y = memory["y"] + share * (y - memory["y"])
        inputs = [*memory["u"][1:], memory["u"][-1] + share * (u - memory["u"][-1])]
        gate = fading * memory["gate"] + exciter - memory["exciter"]
        is_open = bool(abs(gate) >= settings.excitation * (GATE_CLOSING_SHARE if memory["open"] else 1))
        new = {**memory, "y": y, "u": inputs, "exciter": exciter, "gate": gate, "open": is_open}
        rest_y, rest_u = memory["rest"]
        if is_open:
            regressor = [rest_y - memory["y"], inputs[0] - rest_u]
            return new | self._learn(memory, regressor, y - rest_y, y - memory["y"])
        # An unmeasured load moves the state of rest; left behind, it would be read as gain.
        return new | {"rest": [y + fading * (rest_y - y), inputs[0] + fading * (rest_u - inputs[0])]}

    def _learn(self, memory: Any, regressor: list[float], y: float, change: float) -> dict[str, Any]:
        """In information form, which starts from nothing where a covariance needs a first value."""
        keep = self.settings.forgetting or exp(-self.period / (2 * self.time_constant))
        theta = np.array(memory["theta"])
        phi = np.array(regressor)
        information = keep * np.array(memory["information"] or np.zeros((2, 2))) + np.outer(phi, phi)
        size = np.sqrt(np.diag(information)) + 1e-150
        direction = np.linalg.solve(information / np.outer(size, size) + 1e-9 * np.eye(2), phi / size) / size
        error = y - phi @ theta
        return {
            "theta": (theta + direction * error).tolist(),
            "information": information.tolist(),
            "samples": memory["samples"] + 1,
            "unexplained": keep * memory["unexplained"] + float(error**2 * (1 - phi @ direction)),
            "motion": keep * memory["motion"] + change**2,
        }

    @staticmethod
    def interrupted(memory: Any) -> Any:
        """The memory after a gap in the data: what was learned stays, the signals' past goes."""
        return memory and {key: memory[key] for key in _LEARNED}

    def process(self, memory: Any) -> tuple[float, float]:
        """Gain and time constant; NaN while the fit is not a stable lag."""
        a, b = memory["theta"]
        return (b / (1 + a), -self.period / log(-a)) if -1 < a < 0 else (nan, nan)

    def trusted(self, memory: Any) -> bool:
        """Whether it has seen two of its own time constants, and explains most of how the output moved."""
        seen = memory["samples"] * self.period - self.dead_time
        long_enough = seen > 2 * max(self.process(memory)[1], self.time_constant / 2)
        return bool(long_enough and memory["unexplained"] < 0.5 * memory["motion"])
