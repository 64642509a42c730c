"""What a classical observer knows when it comes to correct its prediction."""

from typing import Any, NamedTuple

import casadi as ca


class Prediction(NamedTuple):
    """A step's prediction and the slopes there, as symbols or as the matrices of a routine."""

    x: Any
    ages: Any
    read: Any
    innovations: Any
    errors: Any
    """The innovations, and zero where they are missing."""
    noise: Any
    span: Any
    """The time that the gain is designed for; zero if this step corrects nothing."""
    dynamics: Any
    """Of the corrected states, in their initial sds."""
    readings: Any
    """Their slopes, in noise sds."""


def own_gains(gain: Any, readings: Any) -> Any:
    """Symbolic: by what share of its innovation each reading moves its own prediction."""
    return ca.fabs(ca.sum2(readings * gain.T))
