"""The stored form of a sensor's memory.

Version 1: the part `state` is JSON. Each part `page/N` is a line of JSON with the page's first track, then
its rows as little-endian doubles, zlib-compressed. Every part starts with the CRC-32 of the rest, in hex.
"""

import json
import zlib
from array import array
from collections import deque
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.system import System
from softgauge_estimators.readings import Quality, Reading, Sample
from softgauge_estimators.sensor.batches import Batch
from softgauge_estimators.sensor.channel import Past
from softgauge_estimators.sensor.journal import Page
from softgauge_estimators.sensor.monitor import Findings
from softgauge_estimators.sensor.results import SampleRecord
from softgauge_estimators.sensor.tracker import Corrections, Track

if TYPE_CHECKING:
    from softgauge_estimators.sensor.sensor import Sensor

VERSION = 1


def save(sensor: "Sensor") -> dict[str, bytes]:
    journal, batches = sensor._journal, sensor._batches
    state = {
        "version": VERSION,
        "identity": _identity(sensor),
        "time": sensor.time,
        "warm_at": sensor._warm_up.ends_at,
        "recovered_at": sensor._warm_up.recovered_at,
        "track": sensor._track,
        "parameters": sensor._parameters,
        "channels": {
            name: [each.verdict, asdict(each.past)] for name, each in sensor._wiring.channels.items()
        },
        "monitor": asdict(sensor._monitor.findings),
        "advice": dict(zip(_advisor_names(sensor), sensor._advice, strict=True)),
        "pages": [journal.pages[0].number, len(journal.pages)] if journal.pages else [0, 0],
        "samples": list(journal.records.values()),
        "waiting": journal.waiting,
        "redo_from": journal.redo_from,
        "undoing": journal.undoing,
        "batches": batches and [batches.current(), batches.last, batches.level, batches.level_at],
    }
    return {"state": _sealed(_json(state))} | {
        f"page/{page.number}": _page_bytes(page, is_full=page is not journal.pages[-1])
        for page in journal.pages
    }


def restore(sensor: "Sensor", parts: Mapping[str, bytes]) -> None:
    """Fill a sensor that has not run yet."""
    try:
        state = json.loads(_opened(parts["state"]))
        if state["version"] > VERSION:
            raise InputError(
                f"the checkpoint has format {state['version']}, newer than this release's {VERSION}"
            )
        _check_identity(state["identity"], sensor)
        _fill(sensor, state, parts)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the checkpoint is damaged: {error}") from error


def _fill(sensor: "Sensor", state: dict[str, Any], parts: Mapping[str, bytes]) -> None:
    sensor.time = state["time"]
    sensor._warm_up.ends_at, sensor._warm_up.recovered_at = state["warm_at"], state["recovered_at"]
    sensor._track, sensor._parameters = (
        state["track"] and _track(state["track"]),
        np.array(state["parameters"]),
    )
    for name, channel in sensor._wiring.channels.items():
        if name in state["channels"]:
            (value, time, quality, reason), past = state["channels"][name]
            channel.verdict, channel.past = Reading(value, time, Quality(quality), reason), Past(**past)
            del channel.past.line[: max(0, len(channel.past.line) - channel.delay)]
    sensor._monitor.findings = Findings(**state["monitor"])
    sensor._advice = [state["advice"].get(name) for name in _advisor_names(sensor)]
    journal, (first, count) = sensor._journal, state["pages"]
    journal.pages = deque(_page(number, parts[f"page/{number}"]) for number in range(first, first + count))
    if journal.pages:
        journal.pages[-1].open_rows = array("d", journal.pages[-1].rows())
    journal.records = {
        key: SampleRecord(key, Sample(*sample), *rest) for key, sample, *rest in state["samples"]
    }
    journal.waiting, journal.redo_from = state["waiting"], state["redo_from"]
    journal.undoing = state["undoing"]
    if batches := sensor._batches:
        running, last, batches.level, batches.level_at = state["batches"]
        batches.running, batches.last = running and Batch(*running), last and Batch(*last)


def _identity(sensor: "Sensor") -> dict[str, Any]:
    """What gives the memory its meaning. Initial values, noise and quality rules may change."""
    system, observer = sensor.system, sensor.observer

    def build() -> dict[str, Any]:
        # The equations are known by their values at an arbitrary point, which outlives library versions.
        x = np.clip(system.nominal_state + 0.0137 * system.scale, system.lower, system.upper)
        inputs = np.where(system.nominal_inputs != 0, 1.0137 * system.nominal_inputs, 0.0137)
        identity = {
            "states": [[each.name, each.unit] for each in system.estimated],
            "signals": [each.name for each in [*system.inputs, *system.measurements]],
            "declared accuracies": system.offsets,
            "estimator": [observer.kind, observer.settings.model_dump(mode="json", exclude_defaults=True)],
            "period": sensor.period,
            "batch mode": system.model.batch,
            "parameters": {each.name: each.value for each in system.parameters},
            "equations": [x, inputs, _equations(system, x, inputs)],
        }
        return dict(json.loads(_json(identity)))

    return system.shared("identity", build)


def _equations(system: System, x: Any, inputs: Any) -> Any:
    kernel = system.shared("equations", lambda: system.kernel(system.f, system.h))
    return kernel(x, inputs, system.nominal_parameters)


def _check_identity(saved: dict[str, Any], sensor: "Sensor") -> None:
    for aspect, value in _identity(sensor).items():
        if aspect == "equations":
            x, inputs, values = saved[aspect]
            same = np.allclose(values, _equations(sensor.system, x, inputs), 1e-7, 1e-14, equal_nan=True)
        else:
            same = saved[aspect] == value
        if not same:
            raise InputError(f"the checkpoint is of another model: its {aspect} changed")


def _advisor_names(sensor: "Sensor") -> list[str]:
    return [" ".join(each.name for each in advisor.variables) for advisor in sensor._publication.advisors]


def _track(stored: list[Any]) -> Track:
    time, memory, inputs, parameters, rates, known = stored
    corrections = None
    if known:
        offsets, covariance, bias, variance = (np.array(part, dtype=float) for part in known[1:])
        corrections = Corrections(
            known[0], offsets, covariance.reshape(len(offsets), len(offsets)), bias, variance
        )
    vectors = (np.array(part, dtype=float) for part in (memory, inputs, parameters))
    return Track(time, *vectors, None if rates is None else np.array(rates, dtype=float), corrections)  # type: ignore[call-arg, arg-type]


def _page_bytes(page: Page, *, is_full: bool) -> bytes:
    if page.saved and page.saved[0] is page.start:
        return page.saved[1]
    rows = page.packed()
    part = _sealed(_json(page.start) + b"\n" + rows)
    if is_full:
        page.saved, page.open_rows = (page.start, part), None
        page.packed_rows = memoryview(part)[-len(rows) :]  # one copy serves both
    return part


def _page(number: int, part: bytes) -> Page:
    start, rows = _opened(part).split(b"\n", 1)
    return Page(number, _track(json.loads(start)), None, rows)


def _json(value: Any) -> bytes:
    return json.dumps(value, default=lambda array: array.tolist(), separators=(",", ":")).encode()


def _sealed(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content) + content


def _opened(part: bytes) -> bytes:
    if _sealed(part[8:]) != part:
        raise ValueError("a checksum does not match")
    return part[8:]
