"""Getting an estimator across a gap in its data."""

import math
from typing import Any

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import Belief
from softgauge_estimators.observers.base import Observer, Tick, unpack
from softgauge_estimators.observers.kalman.ekf import ExtendedKalmanFilter

_MOST_PIECES = 100
_FORGETTING_PERIODS = 500
"""A gap this long adds the whole initial uncertainty back."""


def bridge(observer: Observer[Any], kalman: ExtendedKalmanFilter | None, memory: Array, tick: Tick) -> Array:
    """Coast on the last inputs. With a covariance, widen it for not knowing what they really did."""
    system = observer.system
    pieces = min(_MOST_PIECES, math.ceil(tick.dt / observer.period))
    nothing = np.full_like(tick.measurements, np.nan)
    coast = Tick(tick.dt / pieces, tick.held, tick.held, nothing, tick.parameters)
    if kalman is None:
        for _ in range(pieces):
            memory = observer.step(memory, coast).memory
        return memory
    belief = unpack(system, memory)
    fresh = system.start(tick.inputs, tick.parameters, tick.measurements)
    # An error that has grown for weeks would only wreck the linearisation.
    ceiling = np.maximum(belief.covariance.diagonal(), 4 * system.scale**2)
    for _ in range(pieces):
        belief = kalman.predict(belief, coast)
        shrink = np.sqrt(ceiling / np.maximum(belief.covariance.diagonal(), ceiling))
        belief = belief._replace(covariance=belief.covariance * np.outer(shrink, shrink))
    x, covariance, sensitivity = (part.copy() for part in belief)
    forgotten = min(1.0, tick.dt / (_FORGETTING_PERIODS * observer.period))
    states = slice(len(system.states))
    covariance[states, states] += forgotten * fresh.covariance[states, states]
    for state, row in system.measured_states.items():
        if not math.isnan(reading := tick.measurements[row]):
            # Otherwise the filter would blame the parameters for all that happened unseen.
            x[state] = reading
            covariance[state, :] = covariance[:, state] = 0
            covariance[state, state] = max(system.scale[state], 10 * system.nominal_noise[row]) ** 2
    return observer.start(Belief(x, covariance, sensitivity), tick._replace(dt=0.0))
