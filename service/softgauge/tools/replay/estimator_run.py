"""One estimator on its way through a run, with the sums for its summary and the traces for its charts."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from softgauge.config.display import variable_bounds
from softgauge.tools.replay.playback import Playback
from softgauge.tools.replay.prepare import Prepared
from softgauge.tools.replay.scoring import ReferenceScore, Whiteness
from softgauge.tools.replay.traces import Trace
from softgauge_drivers.historian.series import Series
from softgauge_estimators.observers.open_loop import BASELINE
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.blocks import ResultBlock, Rows
from softgauge_estimators.sensor.laboratory.record import BAND_SD
from softgauge_estimators.sensor.sensor import Sensor

MODEL_ALONE = "model alone"
_MOST_REASONS = 8
_QUALITY_CODES = [quality.code for quality in Quality]


def run_trace(prepared: Prepared, columns: int) -> Trace:
    return Trace(prepared.timeline.start, prepared.timeline.end, prepared.config.period, columns)


class Traces:
    """What the report draws of one estimator, in the model's units."""

    def __init__(self, label: str, sensor: Sensor, prepared: Prepared) -> None:
        self.label = label
        self.variables = list(sensor.variables)
        self.measurements = [each.name for each in sensor.system.measurements]
        self.values = run_trace(prepared, len(self.variables))
        self.bands = run_trace(prepared, 2 * len(self.variables))
        """The lower edges of all variables, then the upper ones."""
        self.innovations = run_trace(prepared, len(self.measurements))
        self.qualities = run_trace(prepared, len(Quality))
        """The share of steps with each quality."""
        self._bounds = np.array([variable_bounds(sensor.model, each.name) for each in self.variables]).T

    def add(self, block: ResultBlock) -> None:
        half_width = BAND_SD * block.sds
        edges = [np.clip(block.values + side, *self._bounds) for side in (-half_width, half_width)]
        self.values.add(block.times, block.values)
        self.bands.add(block.times, np.hstack(edges))
        self.innovations.add(block.times, block.innovations)
        self.qualities.add(block.times, (block.qualities[:, None] == _QUALITY_CODES).astype(float))


class EstimatorRun:
    """`estimator` is a kind, `MODEL_ALONE`, or None for the sensor's own."""

    def __init__(
        self, prepared: Prepared, estimator: str | None, references: Mapping[str, Series], *, report: bool
    ) -> None:
        self.is_baseline = estimator == MODEL_ALONE
        self.sensor = sensor = prepared.sensor(BASELINE if self.is_baseline else estimator)
        self.label = estimator or sensor.observer.kind
        self.playback = Playback(sensor, prepared.events, [] if self.is_baseline else prepared.deliveries)
        self.units = {each.name: each.unit for each in sensor.variables}
        names = list(self.units)
        self.scores = {
            name: ReferenceScore(names.index(name), each)
            for name, each in references.items()
            if name in names
        }
        self.traces = Traces(self.label, sensor, prepared) if report else None
        self._whiteness = {each.name: Whiteness() for each in sensor.system.measurements if report}
        self._quality_steps = np.zeros(len(Quality), dtype=int)
        self._reason_steps = Counter[str]()

    def advance(self, rows: Rows) -> ResultBlock:
        block = self.playback.advance(rows)
        self._quality_steps += np.bincount(block.qualities, minlength=len(Quality))
        counts = np.bincount(block.remark_ids, minlength=len(block.remarks)).tolist()
        for remarks, count in zip(block.remarks, counts, strict=True):
            self._reason_steps.update(dict.fromkeys(remarks.reasons + remarks.alerts, count))
        for score in self.scores.values():
            score.add(block)
        for column, whiteness in enumerate(self._whiteness.values()):
            whiteness.add(block.innovations[:, column])
        if self.traces:
            self.traces.add(block)
        return block

    def summary(self) -> dict[str, Any]:
        return {
            "estimator": self.label,
            "quality": {quality.value: int(self._quality_steps[quality.code]) for quality in Quality},
            "reasons": dict(self._reason_steps.most_common(_MOST_REASONS)),
            "innovations": {name: each.summary() for name, each in self._whiteness.items()},
            "validation": [
                {"variable": name, "unit": self.units[name]}
                | {key: value for key, value in record._asdict().items() if key != "scores"}
                for name, record in self.playback.validation().items()
            ],
        }
