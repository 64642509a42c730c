"""From a run to segments, through the sensor's own checks, dead times and rules for resting."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from softgauge_estimators.calibration.segments import Reference, Run, Segment
from softgauge_estimators.calibration.single_pass import single_pass
from softgauge_estimators.model.declarations import Range
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.sensor.batches import Batch
from softgauge_estimators.sensor.blocks import ResultBlock, Rows
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL

_UNUSABLE_RULES = {"no_data", "input_held", "input_lost", "shut_down", "batch_unknown"}
_SAME_TIME_SECONDS = 1e-6


class LeftOut(NamedTuple):
    """Readings that passed the plain checks, and that the sensor then struck."""

    run: str
    signal: str
    readings: int
    reason: str
    """The most common one."""


class Screening:
    """One pass of a run's sensor over its data."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._sensor = sensor = run.sensor.twin()
        blocks = []
        self._batches: dict[int, Batch] = {}
        given: Any = run.frames if run.frames and isinstance(run.frames[0], Rows) else [Rows.of(run.frames)]  # type: ignore[arg-type]
        with single_pass(sensor, given):
            for rows in _between_actions(given, run, sensor):
                blocks.append(sensor.advance(rows))
                for batch in (sensor.last_batch, sensor.batch):
                    if batch and batch.started_at is not None:
                        self._batches[batch.number] = batch
        self._block = block = _joined(blocks)
        self._is_usable = ~self._has_rule(_UNUSABLE_RULES)
        self._inputs = block.inputs.copy()
        self._readings = block.readings.copy()
        self.left_out = list(self._strike())

    def segments(self, measurements: Sequence[str], references: Sequence[str]) -> list[Segment]:
        """The usable steps, with a column for each of these names."""
        sensor, system = self._sensor, self._sensor.system
        usable = np.flatnonzero(self._is_usable)
        batches = list(self._batches.values()) or [Batch(1, {}, -np.inf)]
        starts = np.array([each.started_at for each in batches])
        numbers = np.searchsorted(starts, self._block.times[usable], "right") - 1
        is_fresh = np.diff(numbers, prepend=-2) != 0
        is_late = np.diff(self._block.times[usable], prepend=-np.inf) > sensor.spec.longest_step
        edges = [*np.flatnonzero(is_fresh | is_late).tolist(), len(usable)]
        spans = [(first, end) for first, end in pairwise(edges) if end - first > 1]
        several = len({numbers[first] for first, _ in spans}) > 1
        columns = [measurements.index(each.name) for each in system.measurements]
        found = []
        for first, end in spans:
            rows, batch, fresh = usable[first:end], batches[numbers[first]], bool(is_fresh[first])
            times = self._block.times[rows]
            readings = np.full((len(rows), len(measurements)), np.nan)
            readings[:, columns] = self._readings[rows]
            known = np.full((3, len(rows), len(references)), np.nan)
            for column, name in enumerate(references):
                if name in self._run.references:
                    known[:, :, column] = _placed(
                        times - sensor.spec.lag, self._run.references[name], sensor.period
                    )
            carried = (
                system.names if not fresh else system.model.states if system.model.starts_at_rest else ()
            )
            found.append(
                Segment(
                    f"{self._run.name} batch {batch.number}" if several else self._run.name,
                    np.array([batch.parameters.get(each.name, each.value) for each in system.parameters]),
                    fresh,
                    self._estimates(rows[0], carried),
                    times,
                    self._inputs[rows],
                    np.hstack([readings, known[0]]),
                    stated_sds=known[1],
                    reported=known[2],
                )
            )
        return found

    def covered(self, name: str) -> Range | None:
        """The least and the greatest value of an input or an estimate, once the sensor had warmed up."""
        variables = [each.name for each in self._sensor.variables]
        inputs = list(self._sensor.model.inputs)
        if name not in (*variables, *inputs):
            return None
        values = (
            self._block.values[:, variables.index(name)]
            if name in variables
            else self._inputs[:, inputs.index(name)]
        )
        values = values[self._is_usable & ~self._has_rule({"warming_up"}) & np.isfinite(values)]
        return (float(values.min()), float(values.max())) if len(values) else None

    def usual_reason(self, rows: Any = slice(None)) -> str:
        """What the sensor said most often at these rows."""
        counts = Counter[str]()
        for index, count in zip(*np.unique(self._block.remark_ids[rows], return_counts=True), strict=True):
            counts.update(dict.fromkeys(self._block.remarks[index].reasons[:1], int(count)))
        return counts.most_common(1)[0][0] if counts else ""

    def _has_rule(self, rules: set[str]) -> NDArray[np.bool_]:
        by_id = np.array([not rules.isdisjoint(each.rules) for each in self._block.remarks], dtype=bool)
        return by_id[self._block.remark_ids]

    def _strike(self) -> Iterator[LeftOut]:
        """Leave out what the sensor did not believe, at once or in hindsight."""
        block, system = self._block, self._sensor.system
        times = block.times
        # The step at which an estimator starts has no innovations.
        was_predicted = block.is_active & np.append(False, block.is_active[:-1])
        was_predicted &= ~np.isin(times, np.array([each.started_at for each in self._batches.values()]))
        unused = np.isnan(block.innovations) & was_predicted[:, None]
        for index, signal in enumerate([*system.inputs, *system.measurements]):
            column = index - len(system.inputs)
            values = self._inputs[:, index] if column < 0 else self._readings[:, column]
            is_false = np.zeros(len(times), dtype=bool)
            for fault in block.faults:
                if fault.signal == signal.name:
                    is_false |= (fault.first_time <= times) & (times <= fault.last_time)
            is_struck = (is_false | (column >= 0 and unused[:, column])) & np.isfinite(values)
            if count := int(np.sum(is_struck & self._is_usable)):
                said = self.usual_reason(is_struck & ~is_false)
                yield LeftOut(
                    self._run.name, signal.name, count, said or "they did not fit the other signals"
                )
            is_kept = ~is_struck & np.isfinite(values)
            can_bridge = column < 0 and is_kept.any()
            values[is_struck] = (
                np.interp(times[is_struck], times[is_kept], values[is_kept]) if can_bridge else np.nan
            )

    def _estimates(self, row: int, names: Collection[str]) -> dict[str, tuple[float, float]]:
        values, sds = self._block.values[row], np.nan_to_num(self._block.sds[row])
        return {
            each.name: (float(values[index]), float(sds[index]))
            for index, each in enumerate(self._sensor.variables)
            if each.name in names and np.isfinite(values[index])
        }


def _between_actions(blocks: Sequence[Rows], run: Run, sensor: Sensor) -> Iterator[Rows]:
    """The run's rows, cut wherever a batch may start. What is due before each part is done to the sensor."""
    actions = list(run.actions)
    for rows in blocks:
        cuts = {
            0,
            len(rows.times),
            *np.searchsorted(rows.times, [t - _SAME_TIME_SECONDS for t, _ in actions]).tolist(),
        }
        if BATCH_SIGNAL in rows.columns:
            cuts.update((np.flatnonzero(np.diff(rows.columns[BATCH_SIGNAL].values >= 0.5)) + 1).tolist())
        for first, end in pairwise(sorted(cuts)):
            while actions and actions[0][0] <= rows.times[first] + _SAME_TIME_SECONDS:
                actions.pop(0)[1](sensor)
            yield rows.part(slice(first, end))


def _joined(blocks: Sequence[ResultBlock]) -> ResultBlock:
    parts = {name: [getattr(each, name) for each in blocks] for name in ResultBlock._fields}
    firsts = np.cumsum([0, *map(len, parts["remarks"])])
    parts["remark_ids"] = list(map(np.add, parts["remark_ids"], firsts))
    return ResultBlock._make(
        np.concatenate(each) if isinstance(each[0], np.ndarray) else list(chain(*each))
        for each in parts.values()
    )


def _placed(times: Array, reference: Reference, period: float) -> Array:
    """For each step the value, sd and time of report of the nearest reference, if within about half a period.

    A sample goes before a value that the sensor never gets.
    """
    nothing = np.full(len(reference.times), np.nan)
    table = np.array([reference.values, *(nothing if each is None else each for each in reference[2:])])
    steps = np.rint(np.interp(reference.times, times, np.arange(len(times)))).astype(int)
    distance = np.abs(times[steps] - reference.times)
    usable = np.flatnonzero((distance <= 0.75 * period) & np.isfinite(reference.values))
    usable = usable[np.lexsort((distance[usable], ~np.isfinite(table[2, usable])))]
    steps, first = np.unique(steps[usable], return_index=True)
    placed = np.full((3, len(times)), np.nan)
    placed[:, steps] = table[:, usable[first]]
    return placed
