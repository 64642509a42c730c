"""Recursive least squares for y[k] = -a y[k-1] + b u[k-1-n], in deviations from the last state of rest.

Forgetting lets the fit follow the process, but without excitation it would blow the covariance up and fit the
noise. So the fit runs only while a gate is open, which a recent change of some signal does.
"""

from math import exp, log, nan
from typing import Any, NamedTuple

import numpy as np

GATE_FADING = 0.98
GATE_CLOSES_AT = 0.1


class RecursiveFit(NamedTuple):
    period: float
    delay: int
    """The dead time n, in samples."""
    threshold: float
    """A change of the exciting signal by this much opens the gate."""
    forgetting: float = 0.99
    smoothing: float = 0.0
    """The time constant of a filter on both signals. It leaves the model as it is and takes noise out."""
    guess: tuple[float, float] = (0.0, 0.0)
    covariance: float = 1e4
    scales: tuple[float, float] = (1.0, 1.0)
    """A typical change of y and of u, so that `covariance` means the same in any units."""

    def update(self, memory: Any, u: float, y: float, exciter: float) -> Any:
        """Take in `y` and the input that has held since the last sample. `memory` is None at first."""
        if memory is None:
            start = [self.guess[0], self.guess[1] * self.scales[1] / self.scales[0]]
            memory = {"theta": start, "p": (self.covariance * np.eye(2)).tolist(), "samples": 0}
        u, y = u / self.scales[1], y / self.scales[0]
        if "y" not in memory:
            signals = {"y": y, "u": [u] * (self.delay + 1), "rest": [y, u], "exciter": exciter}
            return {**memory, **signals, "gate": 0.0, "open": False}
        share = 1 - exp(-self.period / self.smoothing) if self.smoothing else 1.0
        y = memory["y"] + share * (y - memory["y"])
        inputs = [*memory["u"][1:], memory["u"][-1] + share * (u - memory["u"][-1])]
        gate = GATE_FADING * (memory["gate"] + exciter - memory["exciter"])
        is_open = abs(gate) > self.threshold * (GATE_CLOSES_AT if memory["open"] else GATE_FADING - 1e-9)
        new = {**memory, "y": y, "u": inputs, "exciter": exciter, "gate": gate, "open": is_open}
        rest_y, rest_u = memory["rest"]
        if not is_open:
            # An unmeasured load moves the state of rest; left behind, it would be read as gain.
            pull = 1 - GATE_FADING
            return {**new, "rest": [rest_y + pull * (y - rest_y), rest_u + pull * (inputs[0] - rest_u)]}
        regressor = np.array([rest_y - memory["y"], inputs[0] - rest_u])
        theta, p = np.array(memory["theta"]), np.array(memory["p"])
        spread = p @ regressor
        weight = self.forgetting + regressor @ spread
        theta += spread * (y - rest_y - regressor @ theta) / weight
        p = (p - np.outer(spread, spread) / weight) / self.forgetting
        p *= min(1.0, 2 * self.covariance / np.trace(p))
        return {**new, "theta": theta.tolist(), "p": p.tolist(), "samples": memory["samples"] + 1}

    @staticmethod
    def interrupted(memory: Any) -> Any:
        """The memory after a gap in the data: the fit stays, the signals' past goes."""
        return memory and {key: memory[key] for key in ("theta", "p", "samples")}

    def process(self, memory: Any) -> tuple[float, float]:
        """Gain and time constant; NaN while the fit is not a stable lag."""
        a, b = memory["theta"]
        if not -1 < a < 0:
            return nan, nan
        return b / (1 + a) * self.scales[0] / self.scales[1], -self.period / log(-a)
