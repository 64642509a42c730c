"""Estimate: the observer's step, on readings that are corrected by what the samples have taught."""

import math
from typing import Any

import casadi as ca

from softgauge_estimators.model.kernel import Kernel, flat
from softgauge_estimators.native.fold import Stage, StateLayout
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.logic import either, no, where

_EXCESS_DRIFT_STEPS = 256
"""A drift that was found to be larger than declared fades with this time constant."""
_SLOW_OBSERVER_STEPS = 16
"""Extra variance restarts a moving horizon, so it gets that in lumps."""


def shifts(spec: Specification, s: Any) -> list[Any]:
    """What the learned offsets add to the inputs, the parameters and the readings."""
    inputs, parameters = len(spec.system.inputs), len(spec.system.parameters)
    parts: list[Any] = ca.vertsplit(s.shift, [0, inputs, inputs + parameters, s.shift.numel()])
    return parts


def prepare(spec: Specification, layout: StateLayout) -> Stage:
    s = layout.symbols
    to_inputs, to_parameters, to_readings = shifts(spec, s)
    dt = where(s.started, s.time - s.track_time, 0)
    seconds = dt
    if spec.observer.is_slow:
        seconds = where(ca.fmod(s.steps, _SLOW_OBSERVER_STEPS) == 0, _SLOW_OBSERVER_STEPS * dt, 0)
    updates = {
        "dt": dt,
        "tick_held": s.held + to_inputs,
        "tick_inputs": s.inputs + to_inputs,
        "tick_readings": where(s.isolated, math.nan, s.readings + to_readings),
        "tick_parameters": s.parameters + to_parameters,
        "extra_variance": s.excess_drift * seconds * ca.DM(spec.system.drift_variance),
        "excess_drift": where(s.excess_drift > 1, s.excess_drift * (1 - 1 / _EXCESS_DRIFT_STEPS), 0),
    }
    return Stage(updates, only_if="active")


def estimate(spec: Specification, layout: StateLayout, kernel: Kernel | None) -> Stage:
    """Its event: Python has to take this step, as it does for every step of an observer with no `kernel`."""
    if kernel is None:
        return Stage({}, event=1, only_if="active")
    s, n = layout.symbols, spec.system.size
    memory = ca.SX(s.memory)
    if spec.observer.has_covariance:
        memory[n : n + n * n : n + 1] += s.extra_variance
    given = flat(memory, s.dt, s.tick_held, s.tick_inputs, s.tick_readings, s.tick_parameters)
    size, readings = memory.numel(), s.readings.numel()
    edges = [0, size, size + readings, size + 2 * readings, size + 2 * readings + 1]
    after, innovations, variances, trusted = ca.vertsplit(kernel.function(given), edges)
    updates = {"next_memory": after, "innovations": innovations, "variances": variances}
    return Stage(updates, either(no(trusted), no(s.started), s.dt > spec.longest_step), only_if="active")
