"""Starting a continuous plant from the steady state that fits its first readings."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief, System

_LONGEST_STEP_PERIODS = 1e7
"""A mode slower than this is taken to be at rest wherever it is."""
_MAX_SETTLING_STEPS = 400
_MAX_FIT_ITERATIONS = 30


def first_belief(system: System, inputs: Array, parameters: Array, measurements: Array) -> Belief:
    """`System.start`, brought to rest if the model asks for that and has a rest point at these inputs."""
    belief = system.start(inputs, parameters, measurements)
    if not system.model.starts_at_rest:
        return belief
    try:
        return system.shared("rest", lambda: _SteadyStateFit(system)).fit(
            belief, inputs, parameters, measurements
        )
    except (ArithmeticError, np.linalg.LinAlgError):
        return belief


class _SteadyState(NamedTuple):
    """A steady state and its sensitivities."""

    x: Array
    by_learned: Array
    """How the rest point moves with each learned parameter."""
    by_offsets: Array


class _SteadyStateFit:
    """Finds the steady state whose learned parameters fit a set of readings best."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._free = [
            i
            for i, each in enumerate(system.states)
            if (each.from_reading or each.internal) and not system.f[i].is_zero()
        ]
        self._learned = list(range(len(system.states), system.size))
        slope = system.f[self._free]
        self._balances = system.kernel(slope, ca.jacobian(slope, system.x), system.by_offsets(slope))
        self._readings = system.kernel(system.h, ca.jacobian(system.h, system.x), system.noise)

    def fit(self, belief: Belief, u: Array, p: Array, y: Array) -> Belief:
        """Gauss-Newton on the learned parameters, which their own uncertainty holds back."""
        system = self._system
        learned = self._learned
        seen = np.isfinite(y)
        if not self._free:
            return belief
        sds = system.initial_sd[learned]
        step: Array = np.zeros(len(learned))
        best = None
        lowest = np.inf
        accepted = step
        x = belief.x.copy()
        for _ in range(_MAX_FIT_ITERATIONS):
            shift = accepted + step
            x[learned] = belief.x[learned] + sds * shift
            point = self._settle(np.clip(x, system.lower, system.upper), u, p)
            predicted, by_state, noise = (part[seen] for part in self._readings.parts(point.x, u, p))
            misfit = (y[seen] - predicted[:, 0]) / noise[:, 0]
            gain = by_state @ point.by_learned * sds / noise
            if (cost := float(misfit @ misfit + shift @ shift)) < lowest:
                best = point
                lowest = cost
                accepted = shift
                x = point.x.copy()
                step = np.linalg.solve(gain.T @ gain + np.eye(len(sds)), gain.T @ misfit - shift).astype(
                    float
                )
                step /= max(1.0, float(np.linalg.norm(step)))
            else:
                step = step / 3
            if not np.linalg.norm(step) > 1e-3:
                break
        if best is None:
            return belief
        own = system.initial_sd**2
        spread = best.by_learned * sds
        own[learned] = 0
        sensitivity = belief.sensitivity.copy()
        sensitivity[self._free] = best.by_offsets
        return Belief(best.x, np.diag(own) + spread @ spread.T, sensitivity)

    def _settle(self, x: Array, u: Array, p: Array) -> _SteadyState:
        """Implicit Euler steps that grow until they are Newton's (pseudo-transient continuation)."""
        system = self._system
        free = self._free
        dt = system.model.period
        longest_step = _LONGEST_STEP_PERIODS * system.model.period
        for _ in range(_MAX_SETTLING_STEPS):
            slope, jacobian, forcing = self._balances.parts(x, u, p)
            matrix = np.eye(len(free)) / dt - jacobian[:, free]
            change = np.linalg.solve(matrix, slope[:, 0])
            size = np.abs(change / system.scale[free]).max()
            if not size < 2:
                dt /= 4
                continue
            x[free] = np.clip(x[free] + change, system.lower[free], system.upper[free])
            if dt == longest_step and size < 1e-6:
                by_learned = np.eye(system.size)[:, self._learned]
                by_learned[free] = np.linalg.solve(matrix, jacobian[:, self._learned])
                return _SteadyState(x, by_learned, np.linalg.solve(matrix, forcing).astype(float))
            dt = min(dt * (10 if size < 0.1 else 2 if size < 1 else 1), longest_step)
        raise ArithmeticError("no rest point")
