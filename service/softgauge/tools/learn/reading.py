"""From the files to a history on the steps of the sensor that is to be learned."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softgauge.tools.learn.naming import tag_for
from softgauge.tools.learn.references import from_column, from_samples
from softgauge.tools.learn.request import LearningRequest
from softgauge.tools.learn.timing import period_of, schedule_of
from softgauge.tools.progress import Progress
from softgauge_drivers.historian.frames import StepGrid
from softgauge_drivers.historian.names import find
from softgauge_drivers.historian.reader import Recording, read
from softgauge_drivers.historian.series import Series
from softgauge_drivers.historian.settings import DataSettings
from softgauge_drivers.historian.time_form import TimeForm, duration
from softgauge_drivers.historian.wording import shortened
from softgauge_estimators.errors import InputError
from softgauge_estimators.learning.history import Tag, TrainingData
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import STALE_INTERVALS

_MOST_VALUES = 400_000_000
_LEAST_SPAN_SHARE = 0.5
_LATE_ROW_PERIODS = 0.25
"""A reference this little after a step still belongs to it."""


class LoadedHistory(NamedTuple):
    history: TrainingData
    times: Array
    """Of each step."""
    form: TimeForm
    left_out: dict[Tag, str]
    settings: DataSettings
    """With which `replay` reads such files as they were read here."""
    notes: list[str]


def read_history(
    request: LearningRequest, paths: list[Path], settings: DataSettings, progress: Progress
) -> LoadedHistory:
    recording = read(
        paths,
        request.inputs or None,
        settings,
        optional=[request.target],
        advance=partial(progress, "reading"),
    )
    recording.check_apart(request.inputs)
    named = [recording.series[name].title for name in request.inputs]
    series = {each.title: each for each in recording.series.values()}
    recording.series = series
    position = find(request.target, series, paths[0])
    column = None if position is None else list(series)[position]
    if column in named:
        raise InputError(f"--inputs: {column} is the target, so it cannot be an input")
    if request.samples:
        references = from_samples(recording, request, settings)
    elif column:
        references = from_column(recording, column, settings)
    else:
        problem = unknown("column", request.target, map(shortened, recording.titles[:60]))
        raise InputError(f"--target: {problem}. Results in a file of their own need --samples")

    tags, left_out = _tags(recording, references.target, column, settings)
    period = period_of(request, list(tags.values()))
    times, columns = _on_steps(tags, period, recording, settings)
    steps = np.searchsorted(times, references.times - _LATE_ROW_PERIODS * period)
    is_within = (steps < len(times)) & (references.times > times[0] - period)
    if not is_within.all():
        recording.notes.append(f"left out {np.sum(~is_within):,} references outside the time of the tags")
    steps = steps[is_within]
    history = TrainingData(
        references.target,
        period,
        columns,
        steps,
        references.values[is_within],
        references.sds[is_within],
        *schedule_of(request, period, steps, references.delays, recording.notes),
    )
    return LoadedHistory(history, times, recording.time_form, left_out, references.settings, recording.notes)


def _tags(
    recording: Recording, target: Tag, column: str | None, settings: DataSettings
) -> tuple[dict[Tag, Series], dict[Tag, str]]:
    """Those that can be put on a time axis, and the reasons for the others."""
    offered = {title: each for title, each in recording.series.items() if title != column}
    longest = max((each.end - each.start for each in offered.values()), default=0.0)
    tags: dict[Tag, Series] = {}
    left_out: dict[Tag, str] = {}
    for title, series in offered.items():
        tag = tag_for(title, series.unit, {each.name for each in (target, *tags, *left_out)})
        is_short = series.end - series.start < _LEAST_SPAN_SHARE * longest
        if title.startswith("true_"):
            left_out[tag] = "is a reference, which no sensor sees"
        elif not any(np.isfinite(block["value"]).any() for block in series.blocks()):
            left_out[tag] = "has no numbers"
        elif len(series) < 2 or (is_short and not _is_on_change(tag, settings)):
            left_out[tag] = "covers too little of the time"
        else:
            tags[tag] = series
    if not tags:
        reasons = [f"{tag.title} {why}" for tag, why in left_out.items()]
        raise InputError("\n".join(["the data has no tag to learn from", *reasons]))
    return tags, left_out


def _is_on_change(tag: Tag, settings: DataSettings) -> bool:
    return bool({"*", tag.name, tag.title} & set(settings.on_change))


def _on_steps(
    tags: dict[Tag, Series], period: float, recording: Recording, settings: DataSettings
) -> tuple[Array, dict[Tag, Array]]:
    """Each tag as `replay` would give it to a sensor, and NaN where it is bad or stale."""
    on_change = [tag.name for tag in tags if _is_on_change(tag, settings)]
    timeline = StepGrid(
        {tag.name: each for tag, each in tags.items()}, period, recording.time_form, on_change
    )
    recording.notes += timeline.notes
    if len(timeline) * len(tags) > _MOST_VALUES:
        raise InputError(
            f"{len(timeline):,} steps of {duration(period)} with {len(tags)} tags are too many to hold; "
            "give a longer --period, or fewer --inputs"
        )
    times = np.empty(len(timeline))
    columns = {tag: np.empty(len(timeline)) for tag in tags}
    done = 0
    for chunk in timeline.chunks():
        rows = slice(done, done + len(chunk.times))
        times[rows] = chunk.times
        for tag, values in columns.items():
            points = chunk.points[tag.name]
            lasts = timeline.stale_after.get(tag.name, STALE_INTERVALS * period)
            is_usable = (chunk.times - points["time"] <= lasts) & np.isfinite(points["value"])
            values[rows] = np.where(is_usable, points["value"], np.nan)
        done = rows.stop
    return times, columns
