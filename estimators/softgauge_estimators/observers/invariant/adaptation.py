"""Observer-based estimators of rates and parameters (Bastin and Dochain, 1990; Botero, 2010).

A copy of the measured states' balances runs on the unknowns t. What it misses, e, corrects both:

    dx_a/dt = f_a(x, u, t) + 2 damping e / T        dt/dt = G^+ e / T^2        G = df_a/dt

Dividing by G gives every unknown the same second-order response, wherever the process is.
"""

from typing import Annotated, Any, NamedTuple

import casadi as ca
import numpy as np
from pydantic import Field, PositiveFloat

from softgauge_estimators.model.kernel import Array, Kernel, within
from softgauge_estimators.model.system import System
from softgauge_estimators.observers.invariant.reaction_invariants import (
    Invariants,
    left_inverse,
    usual_lengths,
)
from softgauge_estimators.observers.numerics.formulas import is_number
from softgauge_estimators.observers.numerics.integrator_chain import chain_gains
from softgauge_estimators.observers.numerics.linearization import finite, probes
from softgauge_estimators.settings import Duration, Settings

_TIME_CONSTANT_PERIODS = (5, 10, 20, 50, 100, 200)
"""The defaults that are tried."""
_TOLERATED_NOISE_SHARE = 0.01
RECOVERY_TIME_CONSTANTS = 4.0
"""How long an unknown needs to mean something again."""


class AdaptationSettings(Settings):
    time_constant: Duration | None = None
    """Of the estimators of rates and parameters. The default keeps their noise to about one percent."""
    damping: PositiveFloat = 0.7
    floor: Annotated[float, Field(gt=0, lt=1)] = 0.05
    """An unknown is withheld while its effect on the readings is under this share of the usual."""


class AdaptedQuantities(NamedTuple):
    """The unknowns: rates or parameters."""

    symbols: Any
    balances: Any
    """Of the measured states, in x, u, p and the symbols."""
    usual: Any
    """What the model expects of them, in x, u and p. It only sets the scale."""
    lower: Array
    upper: Array


class Adapted(NamedTuple):
    values: Any
    doubts: Any
    """Seconds until each value means something again."""
    residuals: Any
    """What the copy of each balance has missed so far."""


class Adaptation:
    """Estimates the unknowns from what the copy of the measured balances misses."""

    def __init__(
        self,
        system: System,
        invariants: Invariants,
        unknowns: AdaptedQuantities,
        settings: AdaptationSettings,
        period: float,
    ) -> None:
        self._unknowns, self._damping = unknowns, settings.damping
        arguments, weights = [system.x, system.u, system.p, unknowns.symbols], invariants.weights
        regressor = ca.jacobian(unknowns.balances, unknowns.symbols)
        usual = system.kernel(unknowns.usual)
        points = [(*point, usual(*point)) for point in probes(system)]
        sample = Kernel(arguments, [regressor])
        sizes = usual_lengths(finite(np.array([sample.parts(*point)[0] for point in points])), weights)
        solve, scatter = left_inverse(regressor, weights, sizes)
        by_reading = ca.jacobian(unknowns.balances, system.x)
        by_reading = (
            by_reading[:, invariants.measured] + by_reading[:, invariants.hidden] @ invariants.transfer
        )
        jitter = ca.sum2(
            ca.horzcat(system.by_input_noise(unknowns.balances), by_reading @ np.diag(1 / weights)) ** 2
        )
        formulas = [unknowns.balances, solve, scatter, jitter, invariants.gauges.variances]
        self._formulas = ca.Function("adaptation", arguments, formulas)
        self._kernel = Kernel(arguments, formulas[:3])
        self._drift = system.drift_variance[invariants.measured]
        usual_scatter = np.median([self._kernel.parts(*point)[2][:, 0] for point in points], axis=0)
        self._worst_scatter = usual_scatter / settings.floor
        magnitudes = np.sqrt(np.mean([point[3] ** 2 for point in points], axis=0))
        self.time_constant = settings.time_constant or self._default_time_constant(
            usual_scatter, magnitudes, period, system
        )

    def at_rest(self, x: Array, u: Array, p: Array, guess: Array) -> Array:
        """The unknowns that would keep the measured states still, if the balances are linear in them."""
        balances, solve, scatter = self._kernel.parts(x, u, p, guess)
        with np.errstate(all="ignore"):
            change = np.where(scatter[:, 0] <= self._worst_scatter, solve @ balances[:, 0], 0)
        return np.clip(guess - finite(change), self._unknowns.lower, self._unknowns.upper)

    def step(
        self, before: Adapted, point: tuple[Any, Any, Any], dt: Any, moves: Any, ages: Any, read: Any
    ) -> tuple[Adapted, Any, Any]:
        """Symbolic. Also returns the innovations and their variances.

        `point` is the middle of the step, in which the measured states made `moves` (NaN for one that
        followed its balance). `read` marks those with a reading; `ages` count from the one before.
        """
        balances, solve, scatter, jitter, noise = self._formulas(*point, before.values)
        missed = before.residuals + ca.if_else(is_number(moves), moves - balances * dt, 0)
        spans = ca.fmax(ages, 1e-6 * self.time_constant)
        gains = ca.horzcat(
            *(chain_gains(2, self.time_constant, self._damping, t) for t in ca.vertsplit(spans))
        )
        level, slope = ca.horzsplit(gains.T)
        errors = ca.if_else(read, missed, 0)
        visible = scatter <= self._worst_scatter
        free = before.values + ca.if_else(visible, solve @ (slope * errors), 0)
        values = within(free, self._unknowns.lower, self._unknowns.upper)
        recovery = RECOVERY_TIME_CONSTANTS * self.time_constant
        doubts = ca.if_else(visible * (values == free), ca.fmax(before.doubts - dt, 0), recovery)
        # The steady variance of an alpha-beta filter's innovations, from noise on readings and on balances.
        beta, wander = slope * spans, (jitter * dt + self._drift) * ages
        gathered = noise * (2 * level**2 + 2 * beta + level * beta) + 2 * wander
        variances = noise + gathered / (level * (4 - 2 * level - beta))
        return Adapted(values, doubts, missed - level * errors), ca.if_else(read, missed, np.nan), variances

    def _default_time_constant(
        self, scatter: Array, magnitudes: Array, period: float, system: System
    ) -> float:
        choices = [count * max(period, system.model.period) for count in _TIME_CONSTANT_PERIODS]
        worst = np.max(scatter[magnitudes > 0] / magnitudes[magnitudes > 0], initial=0)
        quiet = (
            t
            for t in choices
            if worst * np.sqrt(period / (4 * self._damping * t**3)) <= _TOLERATED_NOISE_SHARE
        )
        return next(quiet, choices[-1])
