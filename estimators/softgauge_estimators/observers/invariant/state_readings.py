"""The instruments that read one state each, in any unit, as readings of those states."""

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array, flat
from softgauge_estimators.model.system import System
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

    def read(self, measurements: Array) -> tuple[Array, Array]:
        """Each state's reading (NaN without any), and each instrument's."""
        own = (measurements[self._rows] - self._zeros) / self._gains
        present = ~np.isnan(own)
        totals = self._shares @ present
        return self._shares @ np.where(present, own, 0) / np.where(totals > 0, totals, np.nan), own

    def share_out(self, predictions: Array, own: Array, variances: Array) -> tuple[Array, Array]:
        """Each measurement's innovation and its variance, from the states' predictions and theirs."""
        innovations, spread = np.full(len(self._noise), np.nan), self._noise.copy()
        innovations[self._rows] = (own - predictions[self._owners]) * self._gains
        spread[self._rows] += (
            np.maximum(variances - self.weights**-2, -0.9 * self.weights**-2)[self._owners] * self._gains**2
        )
        return innovations, spread
