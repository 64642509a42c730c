"""Correct: the published values and their sds, with what the laboratory has taught.

    value    = g(x) + bias + gain d                        d = g(x) - its value at the last sample
    variance = k G P G' + r C r' + V + 2 c d + W d^2 + growth t

k is 1 while the innovations are as the filter expects. r is the effect of each declared offset, and C the
offsets' covariance. The other terms are the undeclared error (see undeclared_error.py), a time t after the
last sample. Outputs follow the correction of a state.
"""

import math
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.declarations import Parameter
from softgauge_estimators.model.kernel import flat
from softgauge_estimators.model.system import System
from softgauge_estimators.native.fold import Stage, StateLayout
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.estimate import shifts
from softgauge_estimators.sensor.stages.fallbacks import fallback_variances
from softgauge_estimators.sensor.stages.logic import at_least, at_most, column, in_pairs, where

_CHANCE_LEVEL = 0.5
"""By chance alone, a level of the innovations' bias can be this much above 1."""
OFFSET_LIFETIME = 30 * 86400.0
"""Instruments wander, so the confidence that samples give in their offsets fades over this many seconds."""


def correct(spec: Specification, layout: StateLayout) -> Stage:
    s, system = layout.symbols, spec.system
    n, count = system.size, len(system.states)
    to_inputs, to_parameters, _ = shifts(spec, s)
    givens = s.held + to_inputs, s.parameters + to_parameters
    x = ca.SX(s.memory[:n])
    states = x[:count, 0]
    x[:count, 0] = _within(states + _error(s, states)[:count, 0], system.lower[:count], system.upper[:count])
    values, conditions = with_state(system, s, [system.g_open, system.conditions_open], x, *givens)
    adjustments = 0 if spec.observer.has_covariance else s.adjustments
    uncorrected = flat(states, values[count:, 0]) + adjustments
    estimates = flat(x[:count, 0], (values + _error(s, uncorrected))[count:, 0]) + adjustments
    estimates = _within(estimates, *_limits(system))

    moved = uncorrected - s.error_anchor
    waited = at_most(s.track_time - s.error_at, s.error_horizon)
    variances = s.error_variance + (2 * s.error_covariance + s.error_gain_variance * moved) * moved
    variances += where(s.error_growth > 0, s.error_growth * waited, 0)
    if spec.observer.has_covariance:
        slopes = [ca.jacobian(system.g, system.x), system.by_input_noise(system.g)]
        by_state, by_noise = with_state(system, s, slopes, x, *givens)
        covariance = ca.reshape(s.memory[n : n + n * n], n, n)
        inherited = flat(ca.SX(count, 1), by_state[count:, :count] ** 2 @ variances[:count, 0])
        variances += where(s.error_horizon, 0, inherited)  # its own samples know better
        variances += _variance_factor(s) * ca.sum2((by_state @ covariance) * by_state) + ca.sum2(by_noise**2)
        variances += offset_variances(system, s, system.g, x, *givens, s.track_time)
    updates = {}
    if s.substituted.numel():
        updates["fallback_variances"] = fallback_variances(spec, s)
        variances += updates["fallback_variances"]
    updates |= {
        "uncorrected": uncorrected,
        "estimates": estimates,
        "estimate_sds": ca.sqrt(ca.fabs(variances + s.borrowed_variance)),
        "conditions": conditions,
    }
    return Stage(updates, only_if="active")


def with_state(
    system: System, s: Any, formulas: list[Any], x: Any, inputs: Any, parameters: Any
) -> list[Any]:
    """Formulas of the system at this point, with the observer's own rates if it has any."""
    symbols = [system.x, system.u, system.p]
    point = [x, inputs, parameters]
    rates = where(s.has_rates, s.rates, ca.substitute([system.laws], symbols, point)[0])
    found: list[Any] = ca.substitute(formulas, [*symbols, system.r], [*point, rates])
    return found


def offset_variances(
    system: System, s: Any, formulas: Any, x: Any, inputs: Any, parameters: Any, time: Any = None
) -> Any:
    """What the declared offsets add to the variance of each formula: r C r'."""
    n, count = system.size, len(system.offsets)
    if not count:
        return ca.SX(formulas.numel(), 1)
    slopes = [ca.jacobian(formulas, system.x), system.by_offsets(formulas)]
    by_state, by_offset = with_state(system, s, slopes, x, inputs, parameters)
    rows = by_state @ ca.reshape(s.memory[n + n * n : n + n * n + n * count], count, n).T + by_offset
    declared = ca.sum2(rows**2)
    if time is None:  # for a test of the readings, the samples' confidence is not needed
        return declared
    kept = confidence_kept(at_least(time - s.offsets_at, 0))
    root = ca.tril(ca.reshape(s.offset_root, count, count).T)
    return kept * ca.sum2((rows @ root) ** 2) + (1 - kept) * declared


def confidence_kept(seconds: Any) -> Any:
    return 1 / (1 + seconds * (1 / OFFSET_LIFETIME)) ** 2


def _variance_factor(s: Any) -> Any:
    """A filter whose innovations keep leaning further than it expects is as much too sure of its estimate."""
    levels = where(s.isolated, 0, s.bias_levels).nonzeros()
    return at_least(in_pairs(at_least, levels, 0) - _CHANCE_LEVEL, 1)


def _error(s: Any, values: Any) -> Any:
    """The undeclared error of the first variables, which have these values."""
    first = slice(values.numel())
    return s.error_bias[first, 0] + s.error_gain[first, 0] * (values - s.error_anchor[first, 0])


def _limits(system: System) -> tuple[Any, Any]:
    low, high = np.array([each.bounds for each in system.published]).T
    for index, each in enumerate(system.published):
        if isinstance(each, Parameter) and each.relative:  # it keeps its sign
            side, pick = (low, max) if each.value > 0 else (high, min)
            side[index] = pick(side[index], 1e-300 * np.sign(each.value))
    return low, high


def _within(values: Any, low: Any, high: Any) -> Any:
    entries = []
    for index in range(values.numel()):
        value = values[index] if low[index] == -math.inf else at_least(values[index], low[index])
        entries.append(value if high[index] == math.inf else at_most(value, high[index]))
    return column(entries)
