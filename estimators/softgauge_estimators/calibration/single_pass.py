"""Stepping a sensor that is used for one pass over the data, and so is often not worth compiling."""

from collections.abc import Callable, Sequence
from time import process_time

import numpy as np

from softgauge_estimators.model.integration import STABLE_STEP, Integrator
from softgauge_estimators.native.jit import compiling
from softgauge_estimators.sensor.blocks import ResultBlock, Rows
from softgauge_estimators.sensor.sensor import Sensor

_SUBSTEPS_WORTH_COMPILING = 8000
_MOST_SUBSTEPS = 64
_SLOW_ROW_SECONDS = 1e-3
_PATIENCE_SECONDS = 0.05
_ROWS_AT_A_TIME = 16


class SinglePass:
    """Interprets a short run for as long as its rows are quick. The results are the same either way.

    They are slow if the model is so wrong that the sensor keeps going back to look for a fault.
    """

    def __init__(
        self, sensor: Sensor, advance: Callable[[Rows], ResultBlock], all_rows: Sequence[Rows]
    ) -> None:
        self._advance = advance
        substeps = substeps_of(sensor) * sum(len(each.times) for each in all_rows)
        self._interprets = substeps < _SUBSTEPS_WORTH_COMPILING
        self._has_started = False
        self._spare_seconds = _PATIENCE_SECONDS

    def advance(self, rows: Rows) -> list[ResultBlock]:
        blocks = []
        while self._interprets and len(rows.times):
            began = process_time()
            with compiling("off"):
                blocks.append(self._advance(rows.part(slice(_ROWS_AT_A_TIME))))
            if self._has_started:  # the first rows also build the sensor's formulas
                self._spare_seconds += _SLOW_ROW_SECONDS * _ROWS_AT_A_TIME - (process_time() - began)
            self._has_started = True
            self._interprets = self._spare_seconds > 0
            rows = rows.part(slice(_ROWS_AT_A_TIME, None))
        return [*blocks, self._advance(rows)] if len(rows.times) else blocks


def substeps_of(sensor: Sensor) -> float:
    """About how many the integrator needs for a step."""
    system = sensor.system
    rate = Integrator(system).rate(system.nominal_state, system.nominal_inputs, system.nominal_parameters)
    return float(min(1 + np.nan_to_num(rate) * sensor.period / STABLE_STEP, _MOST_SUBSTEPS))
