"""The instruments that read one state each, in any unit, as readings of those states."""

from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array, flat, is_finite
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.numerics.formulas import where
from softgauge_estimators.observers.numerics.linearization import Lineariser, depends, nominal


class StateReadings:
    """Several instruments on one state count as their weighted mean."""

    def __init__(self, system: System) -> None:
        everything, count = flat(system.x, system.u, system.p), len(system.states)
        uses, slopes = depends(system.h, everything), Lineariser(system)(*nominal(system))
        self._rows = [
            row
            for row, used in enumerate(uses)
            if used.sum() == used[:count].sum() == 1 and ca.jacobian(system.h[row], system.x).is_constant()
        ]
        read = [int(uses[row].argmax()) for row in self._rows]
        self.states = sorted(set(read))
        self._owners = [self.states.index(state) for state in read]
        self._gains = slopes.readings[self._rows, read]
        self._zeros = slopes.predictions[self._rows] - self._gains * system.nominal_state[read]
        self._noise = system.nominal_noise**2
        members = np.equal.outer(self.states, read)
        self._shares = members * self._gains**2 / self._noise[self._rows]
        self.weights: Array = np.sqrt(self._shares.sum(axis=1))
        """One over each state's noise."""
        self.variances = (
            1 / (ca.DM(members * self._gains**2) @ system.noise[self._rows, 0] ** -2) if read else None
        )
        """Symbolic, where the noise varies."""

    def read(self, y: Any) -> Any:
        """Symbolic: each state's reading, NaN without any."""
        own, shares = self._own(y), ca.sparsify(ca.DM(self._shares))
        return shares @ where(is_finite(own), own, 0) / (shares @ is_finite(own))

    def share_out(self, y: Any, predictions: Any, variances: Any) -> list[Any]:
        """Symbolic: each innovation and its variance, from the states' predictions and theirs."""
        innovations, spread = ca.SX(np.full(len(self._noise), np.nan)), ca.SX(self._noise)
        innovations[self._rows] = (self._own(y) - predictions[self._owners]) * self._gains
        excess = ca.fmax(variances - self.weights**-2, -0.9 * self.weights**-2)
        spread[self._rows] += excess[self._owners] * self._gains**2
        return [innovations, spread]

    def _own(self, y: Any) -> Any:
        return (y[self._rows] - self._zeros) / self._gains
