"""The steps of a run as blocks of rows, which is how a sensor takes them fastest."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from softgauge_drivers.historian.frames import CHUNK_STEPS, Timeline
from softgauge_drivers.historian.history import History
from softgauge_estimators.sensor.blocks import Column, Rows
from softgauge_estimators.sensor.frames import GIVEN
from softgauge_estimators.sensor.state import Given


def row_blocks(timeline: Timeline | History) -> Iterator[Rows]:
    if isinstance(timeline, History):
        frames = timeline.frames()
        while block := list(islice(frames, CHUNK_STEPS)):
            yield Rows.of(block)
        return
    for times, latest, news in timeline.chunks():
        columns = {}
        for name, points in latest.items():
            codes, verdicts = points["verdict"], timeline.signals[name].verdicts
            is_plain = news[name] & (codes == 0) & (points["time"] == times)
            if is_plain.all():
                columns[name] = Column(points["value"])
                continue
            given = np.array([GIVEN[each.quality] for each in verdicts], dtype=np.int8)[codes]
            given[is_plain] = Given.NUMBER
            given[~news[name]] = Given.NOTHING
            columns[name] = Column(
                points["value"], given, points["time"], codes, [e.reason for e in verdicts]
            )
        yield Rows(times, columns)
