"""Any smooth Python function of one number as a cheap formula of the model language."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from softgauge_estimators.errors import ModelError
from softgauge_estimators.model.expressions import Value, apply

_DEGREES = (32, 128, 512)


def curve(
    function: Callable[[float], float], low: float, high: float, *, tolerance: float = 1e-6
) -> Callable[[Value], Any]:
    """A smooth stand-in for `function`, which may call a solver or a property library.

    It is a Chebyshev series from `low` to `high`, and goes on in a straight line beyond them. `tolerance` is
    a share of the function's largest size.
    """
    if not low < high:
        raise ModelError(f"a curve runs from low to high, not from {low} to {high}")
    middle, half_width = (low + high) / 2, (high - low) / 2
    series = _series(lambda z: [function(middle + half_width * each) for each in z.tolist()], tolerance)
    x = ca.SX.sym("x")
    z = (x - middle) / half_width
    inside = ca.fmin(ca.fmax(z, -1), 1)
    first_slope, last_slope = chebyshev.chebval([-1, 1], chebyshev.chebder(series)).tolist()
    # Beyond an end `inside` is -1 or 1, and so picks that end's slope.
    beyond = (z - inside) * ((last_slope + first_slope) / 2 + (last_slope - first_slope) / 2 * inside)
    formula = ca.Function("curve", [x], [_summed(series, inside) + beyond], {"cse": True})
    return lambda value: apply("curve", formula, value)


def _summed(series: Any, z: Any) -> Any:
    """By Horner's rule where powers lose no digits, since it is a third quicker than Clenshaw's."""
    powers = chebyshev.cheb2poly(series)
    nearer = farther = ca.SX(0)
    if np.abs(powers).sum() < 100 * np.abs(series).sum():
        for coefficient in powers[::-1].tolist():
            nearer = coefficient + z * nearer
        return nearer
    for coefficient in series[:0:-1].tolist():
        nearer, farther = coefficient + 2 * z * nearer - farther, nearer
    return series[0] + z * nearer - farther


def _series(sample: Callable[[Any], list[float]], tolerance: float) -> Any:
    def values(z: Any) -> Any:
        return np.array(sample(z), dtype=float)

    for degree in _DEGREES:
        series = chebyshev.chebinterpolate(values, degree)
        if not np.isfinite(series).all():
            raise ModelError("the function of a curve is not finite everywhere between its ends")
        left_out = np.cumsum(np.abs(series[::-1]))[::-1]
        kept = max(1, int(np.sum(left_out > tolerance * left_out[0])))
        if kept < 0.8 * degree:
            return series[:kept]
    raise ModelError("the function of a curve is not smooth enough; split its range with `where`")
