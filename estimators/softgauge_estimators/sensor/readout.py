"""From the numbers that a step leaves to a result. Mappings and texts are built on demand."""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import lru_cache
from typing import Any, NamedTuple

from softgauge_estimators.readings import Quality, Reading
from softgauge_estimators.sensor.quality import Finding
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.sensor.stages.judge import ALERT, Note
from softgauge_estimators.sensor.stages.program import Program
from softgauge_estimators.sensor.state import FLAGS_PER_WORD, STATUSES_PER_WORD, Status

QUALITIES = sorted(Quality, key=lambda each: each.code)
_REASONS = {
    Status.BAD_AT_SOURCE: "bad at the source",
    Status.NOTHING_YET: "no reading yet",
    Status.NOT_A_NUMBER: "not a number",
    Status.OUT_OF_RANGE: "out of range",
    Status.FROZEN: "frozen",
    Status.STALE: "stale",
    Status.DRIFTING: "drifting: it disagrees with the others",
    Status.NO_PREDICTION: "the model gives no number for it",
    Status.SPIKE: "spike",
}
_JOINED_RULES = ("measurements_lost", "coasting", "measurement_dropped", "model_mismatch", "lab_mismatch")


class Notes(NamedTuple):
    """The texts that go with a state. A new one is made when any changes, so results can share it."""

    sources: tuple[str | None, ...]
    """For each channel, the reason that its source gave."""
    no_prediction: tuple[str, ...] = ()
    """For each channel, why its formula gives no number."""
    diverged: str = ""
    batch_doubt: str = ""
    false_readings: str = ""
    problem: str = ""
    lacking_outputs: str = ""


class Remarks(NamedTuple):
    """What is said of a step in words."""

    reasons: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()
    alerts: tuple[str, ...] = ()


class Readout:
    """Reads the part of a state from `time` to `stamp`."""

    def __init__(self, program: Program) -> None:
        self._spec = spec = program.spec
        self._findings = program.findings
        self.variables = tuple(spec.variables)
        self.measurements = [each.name for each in spec.system.measurements]
        self.span = program.layout.between("time", "stamp")
        start = self.span.start
        self.columns = {
            name: slice(e.start - start, e.stop - start) for name, e in program.layout.spans.items()
        }
        self.columns["words"] = slice(self.columns["findings"].start, self.columns["statuses"].stop)
        self._unpackers = {
            name: (struct.Struct(f"{span.stop - span.start}d").unpack_from, 8 * span.start)
            for name, span in self.columns.items()
            if 0 <= span.start <= span.stop <= self.span.stop - start
        }
        self.remarks = lru_cache(maxsize=256)(self._remarks)

    def numbers(self, content: bytes, name: str) -> tuple[float, ...]:
        unpack, offset = self._unpackers[name]
        return unpack(content, offset)

    def signals(
        self, words: Sequence[float], values: Sequence[float], stamps: Sequence[float], notes: Notes
    ) -> dict[str, Reading]:
        return {
            channel.name: Reading(values[index], stamps[index], *self._verdict(index, words, notes))
            for index, channel in enumerate(self._spec.channels)
        }

    def _verdict(self, index: int, words: Sequence[float], notes: Notes) -> tuple[Quality, str | None]:
        word, place = divmod(index, STATUSES_PER_WORD)
        status = int(words[word]) >> 4 * place & 15
        if status <= Status.UNCERTAIN:
            return Quality.UNCERTAIN if status else Quality.GOOD, notes.sources[index]
        reason = _REASONS[Status(status)]
        if status == Status.NO_PREDICTION and notes.no_prediction and notes.no_prediction[index]:
            reason += f": {notes.no_prediction[index]}"
        return Quality.BAD, (status == Status.BAD_AT_SOURCE and notes.sources[index]) or reason

    def _remarks(self, words: tuple[float, ...], notes: Notes) -> Remarks:
        """`words` are the fields `findings` and `statuses`."""
        count = self.columns["findings"].stop - self.columns["findings"].start
        flags = sum(int(word) << FLAGS_PER_WORD * index for index, word in enumerate(words[:count]))
        findings: list[Finding] = []
        for bit, (rule, subject) in enumerate(self._findings):
            if not flags >> bit & 1:
                continue
            if isinstance(subject, int):
                quality, reason = self._verdict(subject, words[count:], notes)
                why = "drifting" if reason == _REASONS[Status.DRIFTING] else reason or quality
                text = f"{self._spec.channels[subject].name} ({'unused' if why == Quality.GOOD else why})"
            else:
                text = getattr(notes, subject) if isinstance(subject, Note) else subject
            if rule in _JOINED_RULES and findings and findings[-1].rule == rule:
                text = f"{findings.pop().subject}, {text}"
            is_replaced = rule == "input_held" and self._spec.channels[int(subject)].has_fallback
            findings.append(
                Finding(rule, text, "input {} is estimated from the others" if is_replaced else None)
            )
        broken = [each for each in findings if each.rule != ALERT]
        is_bad = any(each.quality == Quality.BAD for each in broken)
        alerts = tuple(
            each.subject for each in findings if each.rule == ALERT and each.subject and not is_bad
        )
        return Remarks(tuple(each.reason for each in broken), tuple(each.rule for each in broken), alerts)


class _OnDemand:
    """`functools.cached_property` without its lock, which costs more than most of these take."""

    def __init__(self, build: Callable[["LazyResult"], Any]) -> None:
        self._build = build

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "LazyResult", owner: type) -> Any:
        value = result.__dict__[self._name] = self._build(result)
        return value


def _on_demand(build: Callable[["LazyResult"], Any]) -> Any:
    return _OnDemand(build)


class LazyResult(Result):
    """Made without `__init__`: it has only `time` and the next three until something else is read."""

    readout: Readout
    content: bytes
    notes: Notes

    def _numbers(self, name: str) -> tuple[float, ...]:
        return self.readout.numbers(self.content, name)

    def _qualities(self) -> list[Quality]:
        quality = self.quality
        return [quality if value == value else Quality.BAD for value in self.values]

    def _signals(self) -> Mapping[str, Reading]:
        return self.readout.signals(*map(self._numbers, ("statuses", "value", "stamp")), self.notes)  # type: ignore[call-arg, arg-type]

    def _innovations(self) -> Mapping[str, float]:
        scores = zip(self.readout.measurements, self._numbers("scores"), strict=True)
        return {name: score for name, score in scores if not math.isnan(score)}

    _remarks = _on_demand(lambda self: self.readout.remarks(self._numbers("words"), self.notes))
    quality = _on_demand(lambda self: QUALITIES[int(self._numbers("quality")[0])])
    reasons = _on_demand(lambda self: self._remarks.reasons)
    rules = _on_demand(lambda self: self._remarks.rules)
    alerts = _on_demand(lambda self: self._remarks.alerts)
    variables = _on_demand(lambda self: self.readout.variables)
    values = _on_demand(lambda self: list(self._numbers("values")))
    sds = _on_demand(lambda self: list(self._numbers("sds")))
    qualities = _on_demand(_qualities)
    signals = _on_demand(_signals)
    innovations = _on_demand(_innovations)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, tuple(getattr(self, each.name) for each in fields(Result))
