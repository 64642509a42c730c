"""How far a loop is from instability."""

from math import degrees, inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.identification.process import Array


class Margins(NamedTuple):
    gain: float
    """The factor on the gain that makes the loop unstable; under 1 it already is."""
    phase: float
    """In degrees. Either margin is infinite if the loop never gets to its crossover."""


def margins(loop: NDArray[np.complex128]) -> Margins:
    """From a stable process times its controller, at frequencies that rise in small steps from near zero."""
    size, phase = np.log(np.abs(loop)), np.unwrap(np.angle(loop))
    at_half_turn = where_zero(np.cos(phase / 2), size)
    at_unit_size = where_zero(size, phase)
    return Margins(
        float(np.exp(-at_half_turn.max())) if len(at_half_turn) else inf,
        180 + degrees(at_unit_size.min()) if len(at_unit_size) else inf,
    )


def where_zero(crossing: Array, values: Array) -> Array:
    """`values`, interpolated at each place where `crossing` changes its sign."""
    before = np.flatnonzero(np.diff(crossing > 0))
    share = crossing[before] / (crossing[before] - crossing[before + 1])
    return np.asarray(values[before] + share * (values[before + 1] - values[before]))
