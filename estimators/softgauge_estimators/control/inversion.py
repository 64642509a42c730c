"""Tracking by dynamic inversion: the input for which the model says the error will fade at a chosen rate.

The controlled variable is differentiated along the model until the input appears, n times, and the input then
solves (d/dt + gain)^n error = 0. There is no integral action: an error in the model leaves an offset.
"""

from math import comb, exp, isfinite, nan
from typing import Any

import casadi as ca
from pydantic import PositiveFloat

from softgauge_estimators.control.base import Controller, LoopState, Move, clip
from softgauge_estimators.control.equations import equations
from softgauge_estimators.control.settings import TransferSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.settings import Duration

HIGHEST_ORDER = 4
NEWTON_STEPS = 30


class InversionSettings(TransferSettings):
    gain: PositiveFloat
    """The rate at which an error fades, in 1/s."""
    approach: Duration | None = None
    """Go from the first value to the set point along an exponential with this time constant."""


class Inversion(Controller[InversionSettings]):
    settings_type = InversionSettings

    def prepare(self) -> None:
        system, formula, self.index = equations(self.placement, self.place)
        self.system = system
        manipulated = system.u[self.index]
        derivatives = [formula]
        while not ca.depends_on(derivatives[-1], manipulated) and len(derivatives) <= HIGHEST_ORDER:
            derivatives.append(ca.jtimes(derivatives[-1], system.x, system.f))
        if len(derivatives) == 1 or not ca.depends_on(derivatives[-1], manipulated):
            raise InputError(
                f"{self.place}: {self.placement.manipulated} must act on {self.placement.controlled} "
                f"through 1 to {HIGHEST_ORDER} balances of the model"
            )
        order = len(derivatives) - 1
        self.weights = [comb(order, k) * self.settings.gain ** (order - k) for k in range(order + 1)]
        motion = sum(weight * each for weight, each in zip(self.weights[1:], derivatives[1:], strict=True))
        self.motion = system.kernel(motion, ca.jacobian(motion, manipulated))
        used = {symbol.name() for symbol in ca.symvar(motion)} - {self.placement.manipulated}
        self.reads |= used & {each.name for each in (*system.states, *system.inputs)}

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        value = loop.values[self.placement.controlled]
        approach = self.settings.approach
        reference = loop.setpoint
        slopes = [loop.setpoint_rate]
        if approach:
            gap = (
                (loop.setpoint - memory["reference"]) * exp(-loop.dt / approach)
                if memory
                else reference - value
            )
            reference -= gap
            slopes = [-gap * (-1 / approach) ** k for k in range(1, len(self.weights))]
        demand = sum(w * each for w, each in zip(self.weights, [reference - value, *slopes], strict=False))
        wanted = self._solve(demand, loop, low, high)
        move = self.hand_over(memory and memory["offset"], wanted, loop, self.settings.transfer)
        return Move({"reference": reference, "offset": move.memory}, move.output)

    def _solve(self, demand: float, loop: LoopState, low: float, high: float) -> float:
        """Newton's method within the limits; one step where the input enters linearly. NaN if it fails."""
        system = self.system
        values = loop.values
        x = [values[name] if name in self.reads else 0.0 for name in system.names]
        u = [values[each.name] if each.name in self.reads else each.nominal for each in system.inputs]
        p = [values.get(each.name, each.value) for each in system.parameters]
        guess = clip(loop.actuator, low, high)
        undefined_at = nan
        for _ in range(NEWTON_STEPS):
            u[self.index] = guess
            motion, slope = self.motion(x, u, p).tolist()
            if not (slope and isfinite(slope + motion)):
                # At a closed valve, say, the slope can vanish or be infinite: look from a little way in.
                undefined_at = guess
                guess += 1e-6 * ((low + high) / 2 - guess)
                continue
            guess = clip(guess + (demand - motion) / slope, low, high)
            if guess == undefined_at or abs(guess - u[self.index]) <= 1e-9 * (
                abs(guess) + abs(motion / slope)
            ):
                return guess
        return nan
