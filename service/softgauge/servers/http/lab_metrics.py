"""The metrics of the sensors' records against the laboratory."""

from collections.abc import Callable, Iterator, Mapping

from softgauge.host.tick_priority import give_way
from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.runner import Runner
from softgauge.servers.http.metric_family import Row
from softgauge_estimators.sensor.laboratory.record import Record, Score, records

Figures = list[tuple[str, str, Callable[[Record], float | None]]]

_COUNTS_AND_SHARES: Figures = [
    ("samples", "Laboratory samples in the record.", lambda each: each.count),
    ("held_samples", "Samples that are held back, and count in no figure.", lambda each: each.held),
    ("in_band_ratio", "The share of the samples inside the 95 % band.", lambda each: each.in_band),
    ("control_signals", "Control-chart rules that the latest samples break.", lambda each: len(each.signals)),
    (
        "last_value_in_band_ratio",
        "The share inside the band if the last laboratory value were the estimate.",
        lambda each: each.last_value_in_band,
    ),
]
_ERRORS: Figures = [
    ("bias", "The mean of estimate minus sample.", lambda each: each.bias),
    ("rmse", "The root mean square of estimate minus sample.", lambda each: each.rmse),
    ("last_value_bias", "The bias of the last laboratory value.", lambda each: each.last_value_bias),
    ("last_value_rmse", "The RMSE of the last laboratory value.", lambda each: each.last_value_rmse),
    ("error", "Estimate minus sample, for the latest sample.", lambda each: each.scores[-1].error),
    ("error_limit", "Half the 95 % band of that error.", lambda each: each.scores[-1].limit),
]


class _RecordCache:
    """Copies a sensor's scores after each step, so that a scrape needs neither the loop nor the lock."""

    def __init__(self, runner: Runner) -> None:
        self.units = runner.recorder.layout.estimates
        self._sensor = runner.sensor
        self._latest: list[Score] = []
        self._summarised: list[Score] = []
        self._records: dict[str, Record] = {}
        runner.listeners.append(self._copy_scores)

    def records(self) -> dict[str, Record]:
        latest = self._latest
        if latest != self._summarised:
            give_way()
            self._records = records(latest)
            self._summarised = latest
        return self._records

    def _copy_scores(self, step: PublishedStep) -> None:
        self._latest = self._sensor.scores


class LabMetrics:
    """A variable has these metrics from its first sample on."""

    def __init__(self, runners: Mapping[str, Runner]) -> None:
        self._caches = {name: _RecordCache(runner) for name, runner in runners.items()}

    def rows(self) -> Iterator[Row]:
        labelled = [
            ([sensor, variable, cache.units[variable]], record)
            for sensor, cache in self._caches.items()
            for variable, record in cache.records().items()
        ]
        for label_names, table in (
            (["sensor", "variable"], _COUNTS_AND_SHARES),
            (["sensor", "variable", "unit"], _ERRORS),
        ):
            for name, text, figure in table:
                series = [(labels[: len(label_names)], figure(record)) for labels, record in labelled]
                yield f"lab_{name}", text, " ".join(label_names), series
