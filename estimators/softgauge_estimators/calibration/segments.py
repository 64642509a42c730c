"""From frames to arrays, through the sensor's own checks, dead times and rules for resting."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from softgauge_estimators.model.kernel import Array
from softgauge_estimators.readings import Frame
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.specification import GAP_PERIODS

_UNUSABLE = {"no_data", "input_held", "input_lost", "shut_down", "batch_unknown"}


class Reference(NamedTuple):
    """Known values of one estimate, in the model's unit and on the time axis of the frames."""

    times: Array
    values: Array
    sds: Array | None = None
    """NaN where it is not stated."""


class Run(NamedTuple):
    name: str
    sensor: Sensor
    """With this run's own initial values. It is not stepped; a twin of it is."""
    frames: Sequence[Frame]
    references: Mapping[str, Reference] = {}
    actions: Sequence[tuple[float, Callable[[Sensor], None]]] = ()
    """What is done to the sensor before the step at a time, such as starting a batch; in order of time."""


@dataclass
class Segment:
    """Steps that a filter can take without a break, a row each."""

    run: str
    """The run's name, and the batch's number if it has several."""
    parameters: Array
    fresh: bool
    """It begins where its run or batch does, not after a break."""
    taken_over: dict[str, tuple[float, float]]
    """Values and sds to begin with in place of the initial ones: the sensor's own at that step."""
    times: Array
    inputs: Array
    observed: Array
    """The measurements, then the references; NaN where there is none."""
    stated_sds: Array
    """Of the references."""

    @property
    def references(self) -> Array:
        return self.observed[:, self.observed.shape[1] - self.stated_sds.shape[1] :]


@dataclass
class _Draft:
    batch: int
    values: Mapping[str, float]
    fresh: bool
    taken_over: dict[str, tuple[float, float]]
    times: list[float] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    readings: list[Array] = field(default_factory=list)


def passages(run: Run, measurements: Sequence[str], references: Sequence[str]) -> list[Segment]:
    """The usable steps of a run, with a column for each of these names."""
    sensor, system = run.sensor, run.sensor.system
    drafts = [draft for draft in _drafts(run) if len(draft.times) > 1]
    columns = [measurements.index(each.name) for each in system.measurements]
    several = len({draft.batch for draft in drafts}) > 1
    found = []
    for draft in drafts:
        times = np.array(draft.times)
        observed = np.full((len(times), len(measurements) + len(references)), np.nan)
        observed[:, columns] = draft.readings
        sds = np.full((len(times), len(references)), np.nan)
        for column, name in enumerate(references):
            if (known := run.references.get(name)) is not None:
                steps, points = _nearest(times - sensor.spec.lag, known, sensor.period)
                observed[steps, len(measurements) + column] = known.values[points]
                sds[steps, column] = np.nan if known.sds is None else known.sds[points]
        name = f"{run.name} batch {draft.batch}" if several else run.name
        parameters = np.array([draft.values.get(each.name, each.value) for each in system.parameters])
        inputs = np.array(draft.inputs)
        found.append(Segment(name, parameters, draft.fresh, draft.taken_over, times, inputs, observed, sds))
    return found


def _drafts(run: Run) -> Iterator[_Draft]:
    sensor, draft = run.sensor.twin(), None
    model, actions = sensor.model, deque(run.actions)
    for frame in run.frames:
        while actions and actions[0][0] <= frame.time + 1e-6:
            actions.popleft()[1](sensor)
        result = sensor.step(frame)
        fields = sensor._stepper.engine.fields
        inputs, readings = fields.inputs.copy(), fields.readings.copy()
        if _UNUSABLE.intersection(result.rules):
            continue
        for row, meter in enumerate(sensor.system.measurements):
            if result.signals[meter.name].reason == "spike":
                readings[row] = math.nan
        number, values = sensor.batch[:2] if sensor.batch else (1, {})
        fresh = draft is None or number != draft.batch
        if draft is None or fresh or frame.time - draft.times[-1] > GAP_PERIODS * sensor.period:
            yield from [draft] if draft else []
            names = sensor.system.names if not fresh else model.states if model.starts_at_rest else ()
            draft = _Draft(number, values, fresh, _known(result, names))
        draft.times.append(frame.time)
        draft.inputs.append(inputs)
        draft.readings.append(readings)
    yield from [draft] if draft else []


def _known(result: Result, names: Collection[str]) -> dict[str, tuple[float, float]]:
    estimates = [(name, each) for name, each in result.estimates.items() if name in names]
    return {name: (each.value, each.sd or 0.0) for name, each in estimates if each.value is not None}


def _nearest(times: Array, reference: Reference, period: float) -> tuple[list[int], list[int]]:
    """Pairs of a step and the reference value nearest to it, if that is within half a period or so."""
    steps = np.rint(np.interp(reference.times, times, np.arange(len(times)))).astype(int)
    distance = np.abs(times[steps] - reference.times)
    usable = np.flatnonzero((distance <= 0.75 * period) & np.isfinite(reference.values))
    usable = usable[np.argsort(distance[usable], kind="stable")]
    steps, first = np.unique(steps[usable], return_index=True)
    return steps.tolist(), usable[first].tolist()
