"""Stepping a sensor that is used for one pass over the data, and so is often not worth compiling."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from softgauge_estimators.model.integration import STABLE_STEP, Integrator
from softgauge_estimators.native.jit import compiling_after
from softgauge_estimators.sensor.blocks import Rows
from softgauge_estimators.sensor.sensor import Sensor

_SUBSTEPS_WORTH_COMPILING = 8000
_MOST_SUBSTEPS = 64


def single_pass(sensor: Sensor, blocks: Sequence[Rows]) -> AbstractContextManager[None]:
    """A short run is interpreted, unless the sensor keeps going back for faults. The results are the same."""
    rows = sum(len(each.times) for each in blocks)
    return compiling_after(2 * rows if rows * substeps_of(sensor) < _SUBSTEPS_WORTH_COMPILING else 0)


def substeps_of(sensor: Sensor) -> float:
    """About how many the integrator needs for a step."""
    system = sensor.system
    rate = Integrator(system).rate(system.nominal_state, system.nominal_inputs, system.nominal_parameters)
    return float(min(1 + np.nan_to_num(rate) * sensor.period / STABLE_STEP, _MOST_SUBSTEPS))
