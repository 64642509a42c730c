"""The noise of references that state none, as unknowns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from softgauge_estimators.calibration.segments import Segment
from softgauge_estimators.calibration.unknowns import Unknown, level
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.system import System

_ENOUGH_VALUES = 50


def scatters_of(system: System, references: Sequence[str], found: Sequence[Segment]) -> list[Unknown]:
    """The noise of each reference that does not state its own, starting from a tenth of its spread.

    It takes in what the model misses, which differs from run to run. Runs with enough values get one
    each, or the run that the model suits least would bend the parameters for all.
    """
    units = {each.name: each.unit for each in system.published}
    scatters = []
    for column, name in enumerate(references):
        own = [each.references[np.isnan(each.stated_sds[:, column]), column] for each in found]
        counts = Counter[str]()
        for segment, values in zip(found, own, strict=True):
            counts[segment.run] += int(np.isfinite(values).sum())
        if counts.total():
            values = np.concatenate(own)
            start = max(0.1 * np.nanstd(values), 1e-3 * np.nanmean(np.abs(values))) or 1e-3
            per_run = len(counts) > 1 and min(counts.values()) >= _ENOUGH_VALUES
            scatters.append(replace(level(name, "scatter", units[name], float(start)), per_run=per_run))
    return scatters


def limited(scatter: Unknown, series: Sequence[Array]) -> Unknown:
    """The noise cannot be more than the second differences of the reference's values show."""
    bends = np.concatenate([np.diff(values[np.isfinite(values)], 2) for values in series])
    if len(bends) < _ENOUGH_VALUES:
        return scatter
    low = scatter.bounds[0]
    return replace(scatter, bounds=(low, max(float(np.mean(bends**2) / 6) ** 0.5, 2 * low)))
