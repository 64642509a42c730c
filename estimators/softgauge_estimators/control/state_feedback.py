"""State feedback, designed on the model linearised at a steady state and sampled with the input held."""

from collections.abc import Mapping
from typing import Any, Self

import casadi as ca
import numpy as np
import scipy.linalg
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from softgauge_estimators.control.base import Controller, LoopState, Move
from softgauge_estimators.control.equations import equations
from softgauge_estimators.control.pid import integrate
from softgauge_estimators.control.settings import TransferSettings
from softgauge_estimators.errors import InputError, ModelError
from softgauge_estimators.identification.loop import LinearProcess, Loop
from softgauge_estimators.identification.state_space import StateSpace
from softgauge_estimators.model.integration import steady_state
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.naming import unknown


class StateFeedbackSettings(TransferSettings):
    states: list[str] | None = Field(default=None, min_length=1)
    """Those to feed back; the others are taken to settle at once. The default is all."""
    operating_point: dict[str, float] = Field(default_factory=dict)
    """The inputs at which to linearise, where they are not nominal."""
    integral: bool = True
    """Feed back the integral of the error too. Without it a pre-compensator scales the set point."""
    poles: list[float | tuple[float, float]] | None = None
    """To place, in 1/s: one for each state and the integral. [real, imaginary] counts as two."""
    weights: dict[str, NonNegativeFloat] | None = None
    """For LQR, in place of `poles`: the cost of each state's squared deviation, and of `integral`'s."""
    move_weight: PositiveFloat = 1.0
    """For LQR: the cost of the output's squared deviation."""

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        if (self.poles is None) == (self.weights is None):
            raise ValueError("give either poles, to place them, or weights, for LQR")
        return self


class StateFeedback(Controller[StateFeedbackSettings]):
    """u = rest - gains (x - rest), plus the integral's share or the pre-compensated set point."""

    settings_type = StateFeedbackSettings

    def prepare(self) -> None:
        try:
            self._design(*self._linearise())
        except (np.linalg.LinAlgError, ModelError) as error:
            reason = error if isinstance(error, ModelError) else "the equations of the design are singular"
            raise InputError(
                f"{self.place}: {self.placement.manipulated} cannot control these states this way: {reason}"
            ) from None
        self.reads |= set(self.states)

    def _linearise(self) -> tuple[Array, Array]:
        """[[A, B], [C, D]] for the chosen states, and the size of a change that matters in each."""
        system, controlled, index = equations(self.placement, self.place)
        shown = [each.name for each in system.states if not each.internal]
        self.states = list(dict.fromkeys(self.settings.states or shown))
        inputs = {each.name: each.nominal for each in system.inputs}
        self._known("states", "state", self.states, shown)
        self._known("operating_point", "input", self.settings.operating_point, list(inputs))
        u, p = np.array(list((inputs | self.settings.operating_point).values())), system.nominal_parameters
        x = steady_state(system, u, p)
        jacobian = ca.jacobian(ca.vertcat(system.f, controlled), ca.vertcat(system.x, system.u[index]))
        full, value = system.kernel(jacobian, controlled).parts(x, u, p)
        kept = [system.names.index(name) for name in self.states]
        self.rest = x[kept]
        self.rest_input = float(u[index])
        self.rest_value = float(value[0, 0])
        fast, slow = [i for i in range(system.size) if i not in kept], [*kept, system.size]
        settled = np.linalg.solve(full[np.ix_(fast, fast)], full[np.ix_(fast, slow)])
        return full[np.ix_(slow, slow)] - full[np.ix_(slow, fast)] @ settled, system.scale[kept]

    def _design(self, linear: Array, scale: Array) -> None:
        settings = self.settings
        period = self.placement.period
        count = len(self.states)
        # The order is states, integral of the error, input; each divided by a size that matters.
        slopes = np.insert(np.vstack([linear[:-1], -linear[-1], np.zeros(count + 1)]), count, 0.0, axis=1)
        scale = np.append(scale, [100 * period * (np.abs(linear[-1, :-1]) @ scale or 1.0), 1.0])
        per_step = slopes * scale / scale[:, None] * period
        sampled = scipy.linalg.expm(per_step)
        sampled[count] = np.eye(count + 2)[count] + per_step[count]  # the law sums the sampled errors
        size = count + settings.integral
        a = sampled[:size, :size]
        b = sampled[:size, -1:]
        scale = scale[:size]
        gains = self._lqr(a, b, scale) if settings.poles is None else self._ackermann(a, b)
        if not np.abs(np.linalg.eigvals(a - b * gains)).max() < 1 - 1e-10:
            raise ModelError(
                "the loop would not be stable" + " (does `integral` have a weight?)" * settings.integral
            )
        self.gains = gains / scale
        if not settings.integral:
            closed = linear[:, :-1] - linear[:, -1:] * self.gains
            static = linear[-1, -1] - closed[-1] @ np.linalg.solve(closed[:-1], linear[:-1, -1])
            if not static:
                raise ModelError(f"it has no lasting effect on {self.placement.controlled}")
            self.precompensator = float(1 / static)

    def _lqr(self, a: Array, b: Array, scale: Array) -> Array:
        weights = self.settings.weights or {}
        names = [*self.states, "integral"][: len(a)]
        self._known("weights", "state", weights, names)
        q = np.diag([weights.get(name, 0.0) for name in names] * scale**2) / self.settings.move_weight
        cost = scipy.linalg.solve_discrete_are(a, b, q, np.eye(1))
        return np.ravel(b.T @ cost @ a / (1 + b.T @ cost @ b))

    def _ackermann(self, a: Array, b: Array) -> Array:
        poles: list[complex] = []
        for pole in self.settings.poles or ():
            poles += [complex(*pole), complex(*pole).conjugate()] if isinstance(pole, tuple) else [pole]
        if len(poles) != len(a) or max(np.real(poles)) >= 0:
            raise InputError(f"{self.place}.poles: needs {len(a)} poles, all with a negative real part")
        # Sampled poles crowd around 1, which ruins the formula's conditioning; shifted to 0 they do not.
        shifted = a - np.eye(len(a))
        wanted = np.poly(np.expm1(np.multiply(poles, self.placement.period))).real
        powers = [np.linalg.matrix_power(shifted, k) for k in range(len(a) + 1)]
        controllability = np.hstack([power @ b for power in powers[:-1]])
        gains: Array = np.linalg.solve(controllability, np.tensordot(wanted[::-1], powers, 1))[-1]
        if not np.allclose(np.poly(shifted - b * gains), wanted, rtol=1e-3, atol=0):
            raise ModelError("the poles cannot be placed; feed back fewer states, or use weights")
        return gains

    def _known(self, key: str, kind: str, names: Any, known: list[str]) -> None:
        if wrong := [name for name in names if name not in known]:
            raise InputError(f"{self.place}.{key}: {unknown(kind, wrong[0], known)}")

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        deviations = np.subtract([loop.values[name] for name in self.states], self.rest)
        direct = -float(self.gains[: len(self.states)] @ deviations)
        if self.settings.integral:
            growth = -float(self.gains[-1]) * (loop.setpoint - loop.values[self.placement.controlled])
            return integrate(memory, loop, direct, growth, low, high)
        wanted = self.rest_input + direct + self.precompensator * (loop.setpoint - self.rest_value)
        return self.hand_over(memory, wanted, loop, self.settings.transfer)

    def fed_back(self) -> list[str]:
        return [*self.states, self.placement.controlled]

    def loops(self, process: LinearProcess, levels: Mapping[str, float]) -> list[Loop]:
        """Cut at the actuator: the gains on the states, less the integral's on the controlled variable."""
        count = len(self.states)
        on_integral = -float(self.gains[-1]) if self.settings.integral else 0.0
        direct = np.append(self.gains[:count], 0.0)[None]
        law = StateSpace(np.zeros((1, 1)), np.eye(count + 1)[-1:], np.array([[on_integral]]), direct)
        return [Loop(self.placement.controlled, process.to(self.fed_back()).then(law), process)]
