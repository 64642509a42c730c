"""Inputs that are replaced by their fallback while they are missing, and what that adds to the band."""

from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.model.expressions import symbolic
from softgauge_estimators.observers.numerics.linearization import finite as finite_numbers
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.logic import both, column, finite, no, where

_MOST_RESPONSE_PERIODS = 1000


def substituted(spec: Specification, s: Any, inputs: Any) -> dict[str, Any]:
    """The fields `inputs` and `substituted`. Within a formula, another missing input keeps its last value."""
    system = spec.system
    if not any(each.has_fallback for each in spec.channels):
        return {"inputs": inputs}
    last = {each.name: s.usable[index] for index, each in enumerate(spec.channels[spec.inputs])}
    held = column(last.get(each.name, each.nominal) for each in system.inputs)
    known = where(finite(inputs), inputs, where(finite(held), held, system.nominal_inputs))
    formulas = column(0 if each.fallback is None else symbolic(each.fallback) for each in system.inputs)
    is_missing = both(column(each.fallback is not None for each in system.inputs), no(finite(inputs)))
    kept = 1 - min(1.0, 3 * spec.period / _response_time(spec))
    return {
        "inputs": where(is_missing, ca.substitute([formulas], [system.u], [known])[0], inputs),
        "substituted": where(is_missing, 1, where(s.substituted > 1e-3, kept * s.substituted, 0)),
    }


def widened(spec: Specification, s: Any, sds: Any) -> Any:
    """The published sds with the settled effect of each fallback's error, taken at the nominal point."""
    system = spec.system
    sizes = np.array([each.fallback_sd for each in system.inputs])
    if not sizes.any():
        return sds
    from scipy.linalg import expm

    slopes = system.kernel(
        *(ca.jacobian(each, by) for each in (system.f, system.g) for by in (system.x, system.u))
    )
    a, b, c, d = map(
        finite_numbers, slopes.parts(system.nominal_state, system.nominal_inputs, system.nominal_parameters)
    )
    n = system.size
    joint = np.vstack([np.hstack([a, b]), np.zeros((len(sizes), n + len(sizes)))])
    effects = (c @ expm(joint * _response_time(spec))[:n, n:] + d) * sizes
    return ca.sqrt(sds**2 + ca.sparsify(ca.DM(finite_numbers(effects**2))) @ s.substituted**2)


def _response_time(spec: Specification) -> float:
    return max(spec.settling_time(_MOST_RESPONSE_PERIODS), spec.give_up_after)
