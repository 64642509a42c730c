"""Format 2 of the checkpoint.

The part `state` is JSON. Each part `page/N` is two zlib streams: JSON with the position at which the page
starts, and its rows as little-endian doubles. The part `lessons` is JSON with what samples had taught at any
of those positions, each once and zlib-compressed; it is left out until there has been a sample.
"""

import hashlib
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from softgauge_estimators.native.fold import Fields
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.batches import Batch
from softgauge_estimators.sensor.checkpoint.identity import identity_of
from softgauge_estimators.sensor.checkpoint.parts import opened, sealed, to_json
from softgauge_estimators.sensor.engine import Engine
from softgauge_estimators.sensor.faults import Fault
from softgauge_estimators.sensor.journal import JournalPosition, Page, packed, unpacked
from softgauge_estimators.sensor.laboratory.lessons import NOTHING_LEARNED, Lessons, Sampled
from softgauge_estimators.sensor.laboratory.record import Score
from softgauge_estimators.sensor.laboratory.undeclared_error import Observation, UndeclaredError
from softgauge_estimators.sensor.results import SampleRecord
from softgauge_estimators.sensor.stages.validate import dead_time_lines
from softgauge_estimators.sensor.stepper import Stepper
from softgauge_estimators.sensor.track import Snapshot

VERSION = 2

# The stored keys. Each is also the name of a field of the state; if a field is renamed, map it here.
CHANNEL_KEYS = (
    *("value", "stamp", "verdict", "seen_at", "usable", "usable_at", "previous", "repeats", "last_change"),
    *("smallest_change", "jitter", "jitter_kept"),
)
_STANDING_KEYS = ("time", "line_time", "used_at", "warm_at", "recovered_at", "substituted")
_TRACK_KEYS = (
    *(
        "started",
        "steps",
        "track_time",
        "sampled_until",
        "held",
        "parameters",
        "excess_drift",
        "drift_seconds",
    ),
    *(
        "levels",
        "outliers",
        "disputed",
        "isolated",
        "no_prediction",
        "means",
        "bias_levels",
        "last_scores",
        "white_levels",
    ),
    *("last_signals", "usual_changes", "usual_level", "is_gross", "was_gross", "doubt_until", "biased_until"),
    *("review_step", "review_pause", "review_debt", "has_rates", "rates", "adjustments"),
)
_RESIZABLE_KEYS = ("rates", "adjustments")
"""A model may gain outputs and keep its checkpoint. These are worked out anew at every step."""

_encoded: "WeakKeyDictionary[Lessons, tuple[str, bytes]]" = WeakKeyDictionary()


def save(stepper: Stepper) -> dict[str, bytes]:
    engine = stepper.engine
    spec, fields, estimation, batches = engine.spec, engine.fields, engine.estimation, engine.batches
    pages, samples = estimation.journal.pages, estimation.samples
    positions = {
        "live": estimation.live.position() if estimation.live else None,
        "redo": estimation.redo.position() if estimation.redo else None,
    }
    now = engine.track.snapshot()
    lines = {index: fields.dead_times[line] for index, line in dead_time_lines(spec)}
    state = {
        "version": VERSION,
        "identity": identity_of(spec),
        **{key: getattr(fields, key) for key in _STANDING_KEYS},
        "channels": {
            channel.name: {key: getattr(fields, key)[index] for key in CHANNEL_KEYS}
            | {"reason": engine.notes.sources[index], "line": lines.get(index, ())}
            for index, channel in enumerate(spec.channels)
        },
        "no_prediction": engine.notes.no_prediction[spec.measurements],
        "resting": None if estimation.live else _snapshot_json(engine, now),
        **{key: position and _position_json(engine, position) for key, position in positions.items()},
        "advice": dict(zip(advisor_names(stepper), engine.advice, strict=True)),
        "pages": [pages[0].number, len(pages)] if pages else [0, 0],
        "samples": list(samples.records.values()),
        "queue": [key for _, key in samples.queue],
        "scores": list(samples.scores.values()),
        "batches": batches and [batches.current(), batches.last, batches.level, batches.level_at],
    }
    parts = {"state": sealed(to_json(state))}
    before = None
    for page in pages:
        parts[f"page/{page.number}"] = _page_part(engine, page, before)
        before = page.start.now
    stored = [*filter(None, positions.values()), *(page.start for page in pages)]
    lessons = dict.fromkeys([now.lessons, *(snapshot.lessons for each in stored for snapshot in each[:3])])
    if entries := dict(_encoded_lessons(each) for each in lessons if each is not NOTHING_LEARNED):
        if stepper.saved_lessons[0] != entries.keys():
            content = b"{%s}" % b",".join(b'"%s":%s' % (key.encode(), text) for key, text in entries.items())
            stepper.saved_lessons = set(entries), sealed(zlib.compress(content, 1))
        parts["lessons"] = stepper.saved_lessons[1]
    return parts


def restore(stepper: Stepper, state: dict[str, Any], parts: Mapping[str, bytes]) -> None:
    engine = stepper.engine
    spec, fields, estimation = engine.spec, engine.fields, engine.estimation
    stored = json.loads(zlib.decompress(opened(parts["lessons"]))) if "lessons" in parts else {}
    lessons = {None: NOTHING_LEARNED} | {key: _lessons(engine, each) for key, each in stored.items()}

    def snapshot(entry: dict[str, Any]) -> Snapshot:
        return snapshot_of(engine, entry, lessons[entry["lessons"]])

    def position(entry: dict[str, Any], before: Snapshot | None = None) -> JournalPosition:
        now = snapshot(entry["now"])
        page_start = snapshot(entry["page_start"]) if entry["page_start"] else now
        window_start = snapshot(entry["window_start"]) if entry["window_start"] else before or page_start
        return JournalPosition(now, window_start, page_start, [Fault(*each) for each in entry["faults"]])

    for key in _STANDING_KEYS:
        getattr(fields, key)[:] = state[key]
    restore_common(stepper, state, state["channels"])
    if causes := state["no_prediction"]:
        others = len(spec.channels) - spec.measurements.stop
        engine.notes = engine.notes._replace(
            no_prediction=("",) * spec.inputs.stop + tuple(causes) + ("",) * others
        )
    samples = estimation.samples
    samples.queue = sorted(
        (samples.due(samples.records[key].sample), key) for key in state["queue"] if key in samples.records
    )
    samples.scores = {each[0]: Score(*each) for each in state["scores"] if each[0] in samples.records}
    pages = estimation.journal.pages
    for number, content in stored_pages(state, parts):
        stream = zlib.decompressobj()
        start = json.loads(stream.decompress(content))
        rows = stream.unused_data
        pages.append(Page(number, position(start, pages[-1].start.now if pages else None), None, rows))
    if state["live"]:
        resume(engine, position(state["live"]), state["redo"] and position(state["redo"]))
    else:
        engine.track.restore(snapshot(state["resting"]))


def restore_common(
    stepper: Stepper, state: dict[str, Any], channels: Mapping[str, Mapping[str, Any]]
) -> None:
    """What format 1 has too."""
    engine = stepper.engine
    spec, fields = engine.spec, engine.fields
    if math.isfinite(fields.time[0]):
        stepper.time = fields.time.item()
    lines = dict(dead_time_lines(spec))
    for index, channel in enumerate(spec.channels):
        if entry := channels.get(channel.name):
            for key in CHANNEL_KEYS:
                getattr(fields, key)[index] = entry[key]
            engine.note_source(index, entry["reason"])
            if index in lines and (latest := entry["line"][-channel.delay_steps :]):
                fields.dead_times[lines[index]][-len(latest) :] = latest
    engine.advice[:] = [state["advice"].get(name) for name in advisor_names(stepper)]
    names = {each.name for each in spec.variables}
    engine.estimation.samples.restore(
        SampleRecord(key, Sample(*sample), *rest)
        for key, sample, *rest in state["samples"]
        if sample[0] in names
    )
    if batches := engine.batches:
        running, last, batches.level, batches.level_at = state["batches"]
        batches.running = running and Batch(*running)
        batches.last = last and Batch(*last)


def stored_pages(state: dict[str, Any], parts: Mapping[str, bytes]) -> list[tuple[int, bytes]]:
    first, count = state["pages"]
    return [(number, opened(parts[f"page/{number}"])) for number in range(first, first + count)]


def resume(engine: Engine, live: JournalPosition, redo: JournalPosition | None = None) -> None:
    journal = engine.estimation.journal
    last = journal.pages[-1]
    rows = unpacked(last.packed_rows or b"")
    journal.open_rows.reshape(-1)[: len(rows)] = rows
    last.packed_rows = None
    engine.estimation.resume(live, redo)


def snapshot_of(engine: Engine, entry: Mapping[str, Any], lessons: Lessons) -> Snapshot:
    """A key that is missing keeps its initial value."""
    program = engine.program
    state = program.layout.initial.copy()
    fields = Fields(program.layout, state)
    for key in _TRACK_KEYS:
        field = getattr(fields, key)
        if key in entry and (key not in _RESIZABLE_KEYS or len(entry[key]) == len(field)):
            field[:] = np.reshape(entry[key], field.shape)
    fields.memory_size[0] = len(entry["memory"])
    fields.memory[: len(entry["memory"])] = entry["memory"]
    return Snapshot(
        int(fields.steps[0]), fields.sampled_until.item(), state[program.track_span].copy(), lessons
    )


def advisor_names(stepper: Stepper) -> list[str]:
    return [" ".join(each.name for each in advisor.variables) for advisor in stepper.advisors]


def _snapshot_json(engine: Engine, snapshot: Snapshot) -> dict[str, Any]:
    spans, first = engine.program.layout.spans, engine.program.track_span.start
    numbers = snapshot.numbers.tolist()
    entry: dict[str, Any] = {
        key: numbers[spans[key].start - first : spans[key].stop - first] for key in _TRACK_KEYS
    }
    size = int(numbers[spans["memory_size"].start - first])
    entry["memory"] = numbers[spans["memory"].start - first :][:size]
    return entry | {
        "lessons": None if snapshot.lessons is NOTHING_LEARNED else _encoded_lessons(snapshot.lessons)[0]
    }


def _position_json(
    engine: Engine, position: JournalPosition, before: Snapshot | None = None
) -> dict[str, Any]:
    """A snapshot that is stored already is left out. `before` is the start of the page before."""
    now, window_start, page_start, faults = position
    return {
        "now": _snapshot_json(engine, now),
        "page_start": None if page_start is now else _snapshot_json(engine, page_start),
        "window_start": None
        if window_start is (before or page_start)
        else _snapshot_json(engine, window_start),
        "faults": faults,
    }


def _page_part(engine: Engine, page: Page, before: Snapshot | None) -> bytes:
    journal = engine.estimation.journal
    if page.saved and page.saved[0] is page.start:
        return page.saved[1]
    rows = page.packed_rows or packed(journal.rows_of(page))
    part = sealed(zlib.compress(to_json(_position_json(engine, page.start, before)), 1) + rows)
    if page is not journal.pages[-1]:
        page.saved = page.start, part
        page.rows = None
        page.packed_rows = memoryview(part)[-len(rows) :]  # one copy serves both
    return part


def _encoded_lessons(lessons: Lessons) -> tuple[str, bytes]:
    if lessons not in _encoded:
        variables = {
            name: {
                "error": each.error and each.error._asdict(),
                "spread": each.spread,
                "held": each.held and [each.held[0], each.held[1]._asdict()],
                "held_doubt": each.held_doubt,
                "surprise": each.surprise,
                "is_contradicted": each.is_contradicted,
            }
            for name, each in lessons.variables.items()
        }
        offsets = {
            "time": lessons.offsets_at,
            "values": lessons.offsets,
            "covariance": lessons.offset_covariance,
        }
        text = to_json({"offsets": offsets, "variables": variables})
        _encoded[lessons] = hashlib.sha256(text).hexdigest()[:16], text
    return _encoded[lessons]


def _lessons(engine: Engine, entry: dict[str, Any]) -> Lessons:
    names = {each.name for each in engine.spec.system.published}
    variables = {}
    for name, each in entry["variables"].items():
        error, held = each["error"], each["held"]
        if name in names:
            variables[name] = Sampled(
                error
                and UndeclaredError(**error | {key: np.array(error[key]) for key in ("weights", "moments")}),
                {other: share for other, share in each["spread"].items() if other in names},
                held and (held[0], Observation(**held[1])),
                each["held_doubt"],
                each["surprise"],
                each["is_contradicted"],
            )
    time, values, covariance = (entry["offsets"][key] for key in ("time", "values", "covariance"))
    if values is None:
        return Lessons(time, variables=variables)
    return Lessons(time, np.array(values), np.reshape(covariance, (len(values), len(values))), variables)
