"""The known values of the target, from a column of the history or from files of samples."""

from statistics import mode
from typing import NamedTuple

import numpy as np

from softgauge.tools.learn.naming import tag_for
from softgauge.tools.learn.request import LearningRequest
from softgauge_drivers.historian.names import closeness
from softgauge_drivers.historian.reader import Recording
from softgauge_drivers.historian.samples import read_samples, samples_for
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.learning.history import FEWEST_REFERENCES, Tag
from softgauge_estimators.model.kernel import Array

_HELD_SHARE = 0.6
"""Of a column's rows. If more repeat the one before, the historian is holding the last result."""
_SMALLEST_STEP_SHARE = 0.5
"""Of its changes. If more are its smallest step, it repeats only because it is coarse."""


class References(NamedTuple):
    """In the order of their times. `sds` are NaN where none is stated."""

    target: Tag
    times: Array
    values: Array
    sds: Array
    delays: Array
    settings: DataSettings
    """With what `replay` needs to find these references again."""


def from_column(recording: Recording, title: str, settings: DataSettings) -> References:
    series = recording.series[title]
    target = tag_for(title, series.unit, ())
    points = series.points[series.points["verdict"] == 0]
    changes = np.abs(np.diff(points["value"]))
    sizes = changes[changes > 0]
    if (
        FEWEST_REFERENCES <= len(sizes) < (1 - _HELD_SHARE) * len(changes)
        and np.mean(sizes < 1.5 * sizes.min()) < _SMALLEST_STEP_SHARE
    ):
        points = points[1:][changes > 0]
        recording.notes.append(
            f"{title} holds each result until the next, so only its {len(points):,} changes count. If it "
            "changes when a result is reported, the learned dead times include the laboratory's delay; "
            "--samples with the times of drawing avoids that"
        )
    settings = settings.model_copy(update={"references": {target.name: title}})
    count = len(points)
    return References(
        target, points["time"], points["value"], np.full(count, np.nan), np.zeros(count), settings
    )


def from_samples(recording: Recording, request: LearningRequest, settings: DataSettings) -> References:
    name = tag_for(request.target, None, ()).name
    if not closeness(request.target, name):
        aliases = (*settings.sample_columns, f"{name}={request.target}")
        settings = settings.model_copy(update={"sample_columns": aliases})
    stated: list[str] = []
    for path in request.samples:
        read_samples(path, {name: ""}, recording.time_form, settings, stated_units=stated)
    unit = tag_for(name, mode(stated) if stated else None, ()).unit
    deliveries = samples_for(recording, request.samples, {name: unit}, settings)
    rows = {
        (each.sample.taken_at, each.sample.value): (each.sample.sd or np.nan, each.reported_at)
        for each in deliveries
    }
    times, values, sds, reported = np.array([(*key, *rows[key]) for key in sorted(rows)]).reshape(-1, 4).T
    return References(Tag(name, request.target, unit), times, values, sds, reported - times, settings)
