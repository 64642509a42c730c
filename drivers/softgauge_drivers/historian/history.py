"""The service's exported history, which records the frames themselves and so needs no resampling."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softgauge_drivers.historian.packing import first_bytes
from softgauge_drivers.historian.reader import Recording
from softgauge_drivers.historian.series import Cursor
from softgauge_estimators.readings import Frame, Reading
from softgauge_estimators.sensor.blocks import Rows
from softgauge_estimators.sensor.sensor import Sensor

_STEP = "quality"
_EVENT = "event"
_BLOCK_FRAMES = 2_000
_AGE_ROUNDING_SECONDS = 3e-6


class RecordedEvent(NamedTuple):
    """Something that was done to the sensor before the step at `time`."""

    time: float
    action: str
    values: Mapping[str, str] = {}

    def apply(self, sensor: Sensor) -> None:
        if self.action == "reset":
            sensor.reset()
        elif self.action == "batch":
            sensor.start_batch(self.values)
        elif self.action == "batch_end":
            sensor.end_batch()


def is_history(path: Path) -> bool:
    return bool(re.search(rb"signal\.\w+\.age\b", first_bytes(path, 50_000).replace(b"\0", b"")))


def signal_column(name: str) -> str:
    return f"signal.{name}"


def history_columns(signals: Iterable[str]) -> list[str]:
    return [_STEP, _EVENT, *(signal_column(name) + end for name in signals for end in ("", ".age"))]


class History:
    """Frames exactly as the sensor was given them, in the model's units and at the times of its steps."""

    def __init__(self, recording: Recording, signals: list[str], constants: Mapping[str, float]) -> None:
        self._series = recording.series
        self._signals = signals
        self._steps = recording.series[_STEP]
        self._constants: dict[str, Reading | float] = dict(constants)
        self.form = recording.time_form
        self.start, self.end = self._steps.start, self._steps.end

    def __len__(self) -> int:
        return len(self._steps)

    def events(self) -> Iterator[RecordedEvent]:
        if events := self._series.get(_EVENT):
            for time, _, code in events.points.tolist():  # text is read as the reason for a bad value
                for text in (events.verdicts[code].reason or "").split(";"):
                    action, *pairs = text.split() or [""]
                    yield RecordedEvent(time, action, dict(pair.partition("=")[::2] for pair in pairs))

    def blocks(self) -> Iterator[Rows]:
        frames = self.frames()
        while block := list(islice(frames, _BLOCK_FRAMES)):
            yield Rows.of(block)

    def frames(self) -> Iterator[Frame]:
        columns = [self._readings(name) for name in self._signals]
        times = (time for block in self._steps.blocks() for time in block["time"].tolist())
        for time, *readings in zip(times, *columns, strict=True):
            given = {name: each for name, each in zip(self._signals, readings, strict=True) if each}
            yield Frame(time, self._constants | given)

    def _readings(self, name: str) -> Iterator[Reading | None]:
        series = self._series[signal_column(name)]
        values = Cursor(series)
        ages = Cursor(self._series[signal_column(name) + ".age"])
        last = np.inf
        for block in self._steps.blocks():
            times = block["time"]
            points, age = values.latest(times), ages.latest(times)
            read_at = times - np.where(age["time"] == times, age["value"], 0.0)
            for step, time, (recorded, value, verdict) in zip(
                times.tolist(), read_at.tolist(), points.tolist(), strict=True
            ):
                # A reading that stood for several steps keeps one time, whatever the rounding of its ages.
                last = last if abs(time - last) < _AGE_ROUNDING_SECONDS else time
                yield Reading(value, last, *series.verdicts[verdict]) if recorded == step else None
