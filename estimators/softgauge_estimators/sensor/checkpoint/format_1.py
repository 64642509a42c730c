"""Taking up a checkpoint of release 0.1.0.

The part `state` is JSON. Each part `page/N` is a line of JSON with the page's first track, then its rows as
in format 2. A track lists time, memory, inputs, parameters, rates and corrections,
before any sample that is due at its time.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from softgauge_estimators.sensor.checkpoint.format_2 import restore_common, resume, snapshot_of, stored_pages
from softgauge_estimators.sensor.engine import Engine
from softgauge_estimators.sensor.journal import JournalPosition, Page, unpacked
from softgauge_estimators.sensor.laboratory.declared_error import within_limits
from softgauge_estimators.sensor.laboratory.lessons import NOTHING_LEARNED, Lessons, Sampled
from softgauge_estimators.sensor.laboratory.record import Score
from softgauge_estimators.sensor.laboratory.undeclared_error import UndeclaredError
from softgauge_estimators.sensor.state import PAGE_STEPS, Status
from softgauge_estimators.sensor.stepper import Stepper
from softgauge_estimators.sensor.track import Snapshot

_GROSS_LEVEL = 36.0
_STATUSES = {
    "no reading yet": Status.NOTHING_YET,
    "spike": Status.GOOD,
    "drifting: it disagrees with the others": Status.GOOD,
}


def restore(stepper: Stepper, state: dict[str, Any], parts: Mapping[str, bytes]) -> None:
    engine = stepper.engine
    spec, fields, estimation = engine.spec, engine.fields, engine.estimation
    fields.time[0] = fields.line_time[0] = math.nan if state["time"] is None else state["time"]
    fields.warm_at[0] = state["warm_at"]
    fields.recovered_at[0] = state["recovered_at"]
    fields.parameters[:] = state["parameters"]
    restore_common(stepper, state, {name: _channel(*each) for name, each in state["channels"].items()})
    fields.used_at[:] = fields.usable_at[spec.measurements]
    samples = estimation.samples
    for key, sample, status, _, estimate in samples.records.values():
        if status != "withdrawn" and estimate is not None:
            numbers = sample.taken_at, sample.value, sample.sd or math.nan, estimate, math.nan
            samples.scores[key] = Score(key, sample.variable, *numbers, is_held=status == "held")
    if not state["track"]:
        return

    pages, times = estimation.journal.pages, np.empty(0)
    for number, content in stored_pages(state, parts):
        line, rows = content.split(b"\n", 1)
        track = json.loads(line)
        before = times[-2] if len(times) > 1 else track[0] - spec.period
        start = _snapshot(engine, track, number * PAGE_STEPS, before, {})
        pages.append(
            Page(number, JournalPosition(start, pages[-1].start.now if pages else start, start), None, rows)
        )
        times = unpacked(rows)[:: estimation.journal.open_rows.shape[1]]
    queue = (
        (samples.due(each.sample), key) for key, each in samples.records.items() if each.status != "withdrawn"
    )
    samples.queue = sorted(queue)
    monitor = state["monitor"]
    isolated = np.isin(np.arange(len(fields.isolated)), monitor["drifting"])
    diagnosis = {key: monitor[key] for key in ("levels", "outliers", "was_gross")}
    diagnosis |= {"isolated": isolated, "is_gross": monitor["peak"] > _GROSS_LEVEL}
    last = pages[-1].start
    now = _snapshot(engine, state["track"], last.now.steps + len(times), state["track"][0], diagnosis)
    resume(engine, last._replace(now=now))
    if state["redo_from"] is not None:
        estimation.go_back(state["redo_from"])
        fields.stop_at_step[0] = 0


def _channel(verdict: list[Any], past: dict[str, Any]) -> dict[str, Any]:
    value, stamp, quality, reason = verdict
    status = _STATUSES.get(reason, Status.BAD_AT_SOURCE) if quality == "bad" else int(quality == "uncertain")
    reason = None if reason in _STATUSES else reason
    return past | {"value": value, "stamp": stamp, "verdict": status, "reason": reason, "jitter_kept": 1.0}


def _snapshot(
    engine: Engine, track: list[Any], steps: int, sampled_until: float, more: dict[str, Any]
) -> Snapshot:
    time, memory, inputs, parameters, rates, corrections = track
    entry = {
        "started": 1,
        "steps": steps,
        "track_time": time,
        "sampled_until": sampled_until,
        "memory": memory,
    }
    entry |= {"held": inputs, "parameters": parameters, "has_rates": rates is not None, "rates": rates or []}
    entry["drift_seconds"] = [steps * engine.spec.period] * len(engine.spec.system.drifting)
    return snapshot_of(
        engine, entry | more, _lessons(engine, parameters, *corrections) if corrections else NOTHING_LEARNED
    )


def _lessons(
    engine: Engine, parameters: Any, time: float, offsets: Any, covariance: Any, biases: Any, variances: Any
) -> Lessons:
    spec = engine.spec
    variables = {}
    for declared, bias, variance in zip(spec.system.published, biases, variances, strict=False):
        if bias or variance:
            error = UndeclaredError.unknown(time, PAGE_STEPS * spec.period)
            error.moments[0] = bias
            error.moments[2] = variance or bias**2  # without a covariance, each sample closed half the gap
            variables[declared.name] = Sampled(error._replace(bias=bias))
    if not spec.observer.has_covariance:
        return Lessons(time, variables=variables)
    offsets = within_limits(spec.system, np.array(parameters), np.array(offsets))
    return Lessons(time, offsets, np.reshape(covariance, (len(offsets), len(offsets))), variables)
