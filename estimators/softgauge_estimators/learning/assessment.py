"""How well learning works on this history: a sensor learned from its start is run on the rest."""

from typing import NamedTuple

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.learning.building import build_model
from softgauge_estimators.learning.fitting import fit
from softgauge_estimators.learning.history import FEWEST_REFERENCES, TrainingData, held
from softgauge_estimators.learning.levels import BAND_SDS, SAMPLE_SHARE
from softgauge_estimators.learning.regression import ridge_path
from softgauge_estimators.learning.screening import Screened
from softgauge_estimators.learning.stored import LearnedModel
from softgauge_estimators.learning.validation import BIAS_UPDATES, Indices
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.sensor import Sensor

LEARNED = "learned sensor"
WITHOUT_SAMPLES = "the same without samples"
LAST_VALUE = "last lab value"
SMOOTHED = "lab values, smoothed"
REGRESSION = "static regression with a bias update"

_KEPT_OUT_SHARE = 0.25
_MOST_SAMPLES = 1_000
_MOST_REFERENCES = 60_000
_SETTLING_LAGS = 5
_USEFUL_RATIO = 0.95
"""Of the RMSE that the laboratory's values give alone. The tags must bring it below this."""


class Assessment(NamedTuple):
    """Everything is at the references that were kept out."""

    steps: Indices
    references: Array
    estimates: dict[str, Array]
    """Of the sensor and of the baselines; NaN where one has none."""
    sds: dict[str, Array]
    """Of the sensor, with that of the reference."""
    good_share: float

    def rmse(self, label: str) -> float | None:
        errors = (self.estimates[label] - self.references)[np.isfinite(self.estimates[LEARNED])]
        errors = errors[np.isfinite(errors)]
        return float(np.sqrt(np.mean(errors**2))) if len(errors) else None

    def coverage(self, label: str) -> float | None:
        if label not in self.sds or not (is_known := np.isfinite(self.sds[label])).any():
            return None
        is_inside = np.abs(self.estimates[label] - self.references) <= BAND_SDS * self.sds[label]
        return float(is_inside[is_known].mean())

    def beats(self, label: str) -> bool:
        own, other = self.rmse(LEARNED), self.rmse(label)
        return own is not None and (other is None or own < _USEFUL_RATIO * other)


def sample_sd(learned: LearnedModel) -> float:
    """For a sample that states none."""
    return SAMPLE_SHARE * learned.errors.scatter_sd


def assess(screened: Screened) -> Assessment | None:
    """None if there is too little to learn from once the last references are kept out."""
    history = screened.history
    count = len(history.steps)
    first = int(np.searchsorted(history.steps, history.steps[count - round(_KEPT_OUT_SHARE * count)]))
    if first < FEWEST_REFERENCES:
        return None
    try:
        learned = fit(screened._replace(history=history.before(first)))
    except InputError:
        return None
    start = history.steps[first]
    history = history.thinned(_MOST_REFERENCES)
    first = int(np.searchsorted(history.steps, start))
    stride = history.schedule.stride
    history = history.with_references(slice(first + _MOST_SAMPLES * stride))
    steps = history.steps[first:]
    memory = max(
        each.dead_time + _SETTLING_LAGS * each.lag * len(each.gains) for each in learned.inputs.values()
    )
    rows = np.arange(max(0, steps[0] - round(memory / history.period)), steps[-1] + 1)
    table = {tag.name: values[rows] for tag, values in history.columns.items() if tag.name in learned.inputs}
    table["time"] = rows * history.period
    name = learned.target
    sensor = Sensor(build_model(learned), quality={"sample_sd": {name: sample_sd(learned)}})
    runs = {
        LEARNED: sensor.twin().run(table, _samples(history, slice(first, None, stride))),
        WITHOUT_SAMPLES: sensor.twin().run(table),
    }
    at = steps - rows[0]
    noise = np.nan_to_num(history.reference_sds[first:], nan=sample_sd(learned))
    return Assessment(
        steps,
        history.references[first:],
        {label: run[name][at] for label, run in runs.items()} | _baselines(history, first),
        {label: np.hypot(run[f"{name}_sd"][at], noise) for label, run in runs.items()},
        float(np.mean(runs[LEARNED]["quality"][at] == "good")),
    )


def _samples(history: TrainingData, chosen: slice) -> list[tuple[Sample, float]]:
    """`Sensor.run` delivers each after the step of its report, so that is a step before it counts."""
    times = (history.steps[chosen] * history.period).tolist()
    wait = max(history.sample_delay - 1, 0) * history.period
    return [
        (Sample(history.target.name, float(value), time, float(sd) if sd > 0 else None), time + wait)
        for time, value, sd in zip(
            times, history.references[chosen], history.reference_sds[chosen], strict=True
        )
    ]


def _baselines(history: TrainingData, first: int) -> dict[str, Array]:
    """Each gets the samples that the sensor gets, and earlier ones. Settings come from before `first`."""
    references = history.references
    schedule = history.schedule.fixed(history.steps, history.sample_delay, first)
    tuned_from = 2 * first // 3

    def best(errors: Array, tuning_errors: Array) -> Array:
        squares = [
            np.mean(schedule.corrected(tuning_errors, each)[tuned_from:] ** 2, axis=0)
            for each in BIAS_UPDATES
        ]
        update, column = np.unravel_index(np.argmin(squares), np.shape(squares))
        return (references - schedule.corrected(errors[:, column], BIAS_UPDATES[update]))[first:]

    tags = np.column_stack([held(values)[history.steps] for values in history.columns.values()])
    tags = (tags - tags[:first].mean(axis=0)) / np.maximum(
        tags[:first].std(axis=0), 1e-6 * tags.std(axis=0) + 1e-30
    )

    def errors(features: Array, count: int) -> Array:
        rows = slice(count)
        target = references - references[rows].mean()
        centred = features - features[rows].mean(axis=0)
        left: Array = target[:, None] - centred @ ridge_path(centred[rows], target[rows])
        return left

    no_tags = np.zeros((len(references), 1))
    return {
        LAST_VALUE: np.append(references, np.nan)[schedule.latest[first:]],
        SMOOTHED: best(errors(no_tags, first), errors(no_tags, tuned_from)[:first]),
        REGRESSION: best(errors(tags, first), errors(tags, tuned_from)[:first]),
    }
