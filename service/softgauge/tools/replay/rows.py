"""The steps of a run as blocks of rows."""

from collections.abc import Iterator

from softgauge_drivers.historian.frames import Timeline
from softgauge_drivers.historian.history import History
from softgauge_estimators.sensor.blocks import Rows


def row_blocks(timeline: Timeline | History) -> Iterator[Rows]:
    return timeline.blocks()
