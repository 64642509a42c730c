"""What the estimates of a run are fitted to, and the samples that its sensor is given."""

from collections.abc import Iterator
from math import inf, nan
from typing import NamedTuple

import numpy as np

from softgauge.tools.replay.prepare import Prepared
from softgauge_drivers.historian.samples import Delivery
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.calibration.segments import Reference
from softgauge_estimators.errors import InputError
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Sample
from softgauge_estimators.units import seconds


class LabSchedule(NamedTuple):
    """How the laboratory will work, in seconds. None leaves that to the samples files."""

    every: float | None = None
    delay: float | None = None

    @classmethod
    def parse(cls, every: str | None, delay: str | None) -> "LabSchedule":
        found = []
        for flag, text in (("--sample-every", every), ("--sample-delay", delay)):
            try:
                found.append(None if text is None else seconds(text))
            except InputError as error:
                raise InputError(f"{flag}: {error}") from None
        schedule = cls(*found)
        if schedule.every is not None and schedule.every <= 0:
            raise InputError("--sample-every must be more than zero")
        if schedule.delay is not None and schedule.delay < 0:
            raise InputError("--sample-delay must be zero or more")
        return schedule


def references_of(
    prepared: Prepared, settings: DataSettings, schedule: LabSchedule
) -> tuple[dict[str, Reference], list[Delivery]]:
    """The columns that the user has named, and the samples. A `true_` column is not taken unasked."""
    rows: dict[str, list[Array]] = {}
    for name, series in prepared.references.items():
        if name in settings.references:
            good = series.points[series.points["verdict"] == 0]
            rows[name] = [np.column_stack([good["time"], good["value"], np.tile([nan, inf], (len(good), 1))])]
    sampled = {each.sample.variable for each in prepared.deliveries}
    for reported_at, sample, *_ in prepared.deliveries:
        row = [sample.taken_at, sample.value, sample.sd or nan, reported_at]
        rows.setdefault(sample.variable, []).append(np.array([row]))
    references = {}
    for name, parts in rows.items():
        table = np.concatenate(parts)
        times, values, sds, reported = table[np.argsort(table[:, 0])].T
        if schedule.every and len(times):
            offered = np.flatnonzero(np.isfinite(reported) | (name not in sampled))
            slots = np.floor(
                (times[offered] - times[offered[0]] + prepared.config.period / 2) / schedule.every
            )
            chosen = offered[np.unique(slots, return_index=True)[1]]
            given = np.where(np.isfinite(reported), reported, times)
            reported = np.where(np.isin(np.arange(len(times)), chosen), given, inf)
        if schedule.delay is not None:
            reported = np.where(np.isfinite(reported), times + schedule.delay, inf)
        if len(times):
            # A sample must not flatter the estimate that it is compared with.
            references[name] = Reference(
                times, values, sds, np.maximum(reported, times + prepared.config.period)
            )
    return references, sorted(_deliveries(references), key=lambda each: each.reported_at)


def _deliveries(references: dict[str, Reference]) -> Iterator[Delivery]:
    for name, reference in references.items():
        table = np.array(reference).T
        for time, value, sd, reported in table[np.isfinite(table[:, -1])].tolist():
            yield Delivery(reported, Sample(name, value, time, sd if sd > 0 else None), name)
