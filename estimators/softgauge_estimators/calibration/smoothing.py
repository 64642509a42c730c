"""Keeping the noise of inputs from biasing a fit.

A process does not answer the noise on its flow meter, but a model that is fed the reading does. Where that
shows in a measurement within one step, a fit would bend the parameters until the model answers less (the bias
of errors in variables). Such inputs are smoothed, for the fit only.
"""

from collections.abc import Sequence

import numpy as np

from softgauge_estimators.errors import DivergenceError
from softgauge_estimators.model.integration import Integrator
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System

_NOTICEABLE_SHARE = 0.2
"""Of a measurement's own noise."""
_HALF_WIDTHS = (1, 2, 4, 8, 16, 32)
_AGREEMENT_SDS = 3.0


def noticeable_inputs(system: System, period: float) -> list[int]:
    """Those whose noise moves a predicted measurement within one step."""
    if not system.input_noise.any():
        return []
    integrator = Integrator(system)
    predict = system.kernel(system.h)
    p = system.nominal_parameters

    def after_a_step(u: Array) -> Array:
        return predict(integrator.advance(system.nominal_state, u, p, period), u, p)

    try:
        plain = after_a_step(system.nominal_inputs)
        moved = [after_a_step(system.nominal_inputs + shift) for shift in np.diag(system.input_noise)]
    except DivergenceError:
        return []
    limit = _NOTICEABLE_SHARE * system.nominal_noise
    return [index for index, each in enumerate(moved) if np.any(np.abs(each - plain) > limit)]


def smooth(series: Sequence[Array], noise: float) -> float:
    """Smooth the series of one input in place, and return the sd of the noise that is left.

    Each value becomes the mean of the widest window round it that agrees with all narrower ones, so steps
    stay sharp (the intersection of confidence intervals; Goldenshluger and Nemirovski, 1997).
    """
    changes = np.concatenate([np.diff(each) for each in series])
    noise = min(noise, 1.25 * float(np.median(np.abs(changes))))  # a fifth above what the record shows
    variances = []
    for values in series:
        steps = np.arange(len(values))
        sums = np.append(0, np.cumsum(values - values[0]))
        low, high = values - _AGREEMENT_SDS * noise, values + _AGREEMENT_SDS * noise
        origin = values[0]
        used = np.ones(len(values))
        for half in _HALF_WIDTHS if noise else ():
            first, last = np.maximum(steps - half, 0), np.minimum(steps + half + 1, len(values))
            mean = origin + (sums[last] - sums[first]) / (last - first)
            reach = _AGREEMENT_SDS * noise / np.sqrt(last - first)
            low, high = np.maximum(low, mean - reach), np.minimum(high, mean + reach)
            agrees = low <= high
            values[agrees], used[agrees] = mean[agrees], (last - first)[agrees]
        variances.append(noise**2 / used)
    return float(np.sqrt(np.concatenate(variances).mean()))
