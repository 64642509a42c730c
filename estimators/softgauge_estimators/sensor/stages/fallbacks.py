"""Inputs that are replaced by their fallback while they are missing, and what that adds to the band."""

import math
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.expressions import symbolic
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.observers.numerics.linearization import finite as finite_numbers
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.logic import both, column, finite, no, where

_MOST_RESPONSE_PERIODS = 1000
_SETTLED_SHARE = 0.05


def substituted(spec: Specification, s: Any, inputs: Any) -> dict[str, Any]:
    """The fields `inputs` and `substituted`. Within a formula, another missing input keeps its last value."""
    system = spec.system
    if not s.substituted.numel():
        return {"inputs": inputs}
    last = {each.name: s.usable[index] for index, each in enumerate(spec.channels[spec.inputs])}
    held = column(last.get(each.name, each.nominal) for each in system.inputs)
    known = where(finite(inputs), inputs, where(finite(held), held, system.nominal_inputs))
    formulas = column(0 if each.fallback is None else symbolic(each.fallback) for each in system.inputs)
    is_missing = both(column(each.fallback is not None for each in system.inputs), no(finite(inputs)))
    kept = ca.DM(_kept_shares(spec))
    return {
        "inputs": where(is_missing, ca.substitute([formulas], [system.u], [known])[0], inputs),
        "substituted": where(
            is_missing[_with_fallback(spec)], 1, where(s.substituted > 1e-3, kept * s.substituted, 0)
        ),
    }


def fallback_variances(spec: Specification, s: Any) -> Any:
    """For each published variable, from the largest effect that each fallback's error has on the way to
    settling, at the nominal point.
    """
    effects = np.abs(_step_responses(spec)).max(axis=0)
    sizes = [spec.system.inputs[index].fallback_sd for index in _with_fallback(spec)]
    return ca.sparsify(ca.DM(finite_numbers((effects * sizes) ** 2))) @ s.substituted**2


def _kept_shares(spec: Specification) -> Array:
    """Of each fallback's error, from one period to the next once its input is back: 0 if it acts at once."""
    responses = _step_responses(spec)
    is_moving = np.abs(responses - responses[-1]) > _SETTLED_SHARE * np.abs(responses).max(axis=0)
    periods = (is_moving.any(axis=1) * 2.0 ** np.arange(len(responses))[:, None]).max(axis=0)
    return np.where(periods > 0, _SETTLED_SHARE ** (1 / np.maximum(periods, 1)), 0.0)


def _step_responses(spec: Specification) -> Array:
    """By time (at once, then after 1, 2, 4... periods), published variable and input with a fallback."""
    from scipy.linalg import expm

    system, n = spec.system, spec.system.size
    inputs = system.u[_with_fallback(spec)]
    slopes = system.kernel(
        *(ca.jacobian(each, by) for each in (system.f, system.g) for by in (system.x, inputs))
    )
    nominal = system.nominal_state, system.nominal_inputs, system.nominal_parameters
    a, b, c, d = map(finite_numbers, slopes.parts(*nominal))
    joint = np.vstack([np.hstack([a, b]), np.zeros((b.shape[1], n + b.shape[1]))])
    transition = expm(joint * spec.period)
    responses = [d]
    for _ in range(math.ceil(math.log2(_response_time(spec) / spec.period)) + 1):
        responses.append(c @ transition[:n, n:] + d)
        transition = transition @ transition
    return finite_numbers(np.array(responses))


def _with_fallback(spec: Specification) -> list[int]:
    return [index for index, each in enumerate(spec.system.inputs) if each.fallback is not None]


def _response_time(spec: Specification) -> float:
    return max(spec.settling_time(_MOST_RESPONSE_PERIODS), spec.give_up_after)
