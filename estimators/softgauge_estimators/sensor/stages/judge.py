"""Judge: the quality of the step, as a pure function of the state. `findings` is the table of its rules."""

import math
import operator
from collections.abc import Iterator
from enum import StrEnum
from typing import Any, NamedTuple

import casadi as ca

from softgauge_estimators.model.declarations import Output
from softgauge_estimators.model.kernel import flat
from softgauge_estimators.native.fold import Stage, StateLayout
from softgauge_estimators.readings import STALE_INTERVALS, Quality
from softgauge_estimators.sensor.quality import RULES
from softgauge_estimators.sensor.specification import Channel, Specification
from softgauge_estimators.sensor.stages.diagnose import (
    LONGEST_SPIKE,
    extended,
    implausible_parameters,
    mismatched,
)
from softgauge_estimators.sensor.stages.logic import (
    all_of,
    at_least,
    both,
    column,
    either,
    finite,
    in_pairs,
    no,
    where,
)
from softgauge_estimators.sensor.state import FLAGS_PER_WORD, STATUSES_PER_WORD, Status

ALERT = "alert"
"""Listed with the rules, but it leaves the quality alone."""
_BLIND_RULES = ("input_held", "coasting", "measurements_lost", "shut_down")
"""After a step under one of these, the warm-up is extended by its length."""


class Note(StrEnum):
    """Stands for a text that only Python knows."""

    DIVERGED = "diverged"
    BATCH_DOUBT = "batch_doubt"
    FALSE_READINGS = "false_readings"
    PROBLEM = "problem"
    LACKING_OUTPUTS = "lacking_outputs"


class Test(NamedTuple):
    """One way to break a rule. Its subject is a text, a note or the index of a channel."""

    rule: str
    subject: str | int
    flag: Any


def judge(spec: Specification, layout: StateLayout) -> tuple[Stage, list[Test]]:
    """Its event: other outputs than before have no value, and Python has to say why."""
    s, readings = layout.symbols, spec.measurements
    status = _status(spec, s)
    is_used = where(s.active, s.used, s.is_new[readings, 0])  # no instrument is to blame for a rest
    used_at = where(either(is_used, no(finite(s.used_at))), s.time, s.used_at)
    tests = [*signal_findings(spec, s, status, used_at), *_estimate_findings(spec, s)]
    is_blind = either(0, *(each.flag for each in tests if each.rule in _BLIND_RULES))
    outage = both(s.active, either(is_blind, s.dt > spec.longest_step))
    warm_at = where(outage, extended(s, s.warm_at, spec.warm_up), s.warm_at)
    is_warming = s.time < at_least(warm_at, s.doubt_until)
    tests.append(Test("warming_up", "", both(s.active, is_warming, no(is_blind), all_of(no(s.isolated)))))
    outputs = [index for index in spec.shown if isinstance(spec.system.published[index], Output)]
    lacking = where(s.active, ca.sum1(column(no(finite(s.uncorrected[index])) for index in outputs)), 0)
    tests.append(Test(ALERT, Note.LACKING_OUTPUTS, lacking))
    order = [*RULES, ALERT]
    tests.sort(key=lambda each: order.index(each.rule))

    def breaks(quality: Quality) -> Any:
        return either(
            0, *(each.flag for each in tests if each.rule != ALERT and RULES[each.rule][0] == quality)
        )

    is_bad = breaks(Quality.BAD)
    has_value = both(no(is_bad), finite(s.estimates[spec.shown]))
    updates = {
        "lacking_outputs": lacking,
        "used_at": used_at,
        "warm_at": warm_at,
        "values": where(has_value, s.estimates[spec.shown], math.nan),
        "sds": where(has_value, s.estimate_sds[spec.shown], math.nan),
        "scores": where(s.active, s.scores, math.nan),
        "quality": where(is_bad, Quality.BAD.code, where(breaks(Quality.UNCERTAIN), 1, Quality.GOOD.code)),
        "findings": _words([where(each.flag, 1, 0) for each in tests], 2, FLAGS_PER_WORD, s.findings.numel()),
        "statuses": _words(status.nonzeros(), 16, STATUSES_PER_WORD, s.statuses.numel()),
    }
    return Stage(updates, both(lacking, lacking != s.lacking_outputs)), tests


def most_findings(spec: Specification) -> int:
    system = spec.system
    return 5 * len(spec.channels) + len(system.conditions) + 5 * len(system.published) + len(RULES)


def _status(spec: Specification, s: Any) -> Any:
    """The one mask: each signal's own verdict, or else the model's reason to leave it out."""
    own = s.verdict[spec.measurements, 0]
    is_spike = both(s.outliers > 0, s.outliers <= LONGEST_SPIKE)
    excluded = where(s.no_prediction, Status.NO_PREDICTION, where(is_spike, Status.SPIKE, Status.GOOD))
    excluded = where(s.isolated, Status.DRIFTING, excluded)
    measured = where(both(s.active, own == Status.GOOD), excluded, own)
    return flat(s.verdict[spec.inputs, 0], measured, s.verdict[spec.measurements.stop :, 0])


def signal_findings(spec: Specification, s: Any, status: Any, used_at: Any = None) -> Iterator[Test]:
    def patience(channel: Channel, spikes: Any = 0) -> Any:
        """A slow instrument gets the time between its readings on top, and that again for each spike."""
        interval = max(0.0, channel.stale_after - STALE_INTERVALS * spec.period)
        return spec.give_up_after + interval * (1 + where(spikes <= LONGEST_SPIKE, spikes, 0))

    missing = status[spec.inputs, 0] > Status.UNCERTAIN
    # With most inputs missing, their fallbacks have nothing left to go on.
    has_majority = ca.sum1(missing) <= missing.numel() / 2
    for index, channel in enumerate(spec.channels[spec.inputs]):
        is_replaced = both(channel.has_fallback, has_majority)
        is_absent = both(channel.may_be_absent, status[index] == Status.NOTHING_YET)
        has_none = both(no(finite(s.usable[index])), no(is_absent), no(is_replaced))
        is_held = both(missing[index], no(has_none), no(is_absent))
        is_lost = both(is_held, no(is_replaced), s.time - s.usable_at[index] > patience(channel))
        yield Test("no_data", index, has_none)
        yield Test("input_lost", index, is_lost)
        yield Test("input_held", index, both(is_held, no(is_lost)))
        yield Test("input_uncertain", index, status[index] == Status.UNCERTAIN)

    channels = spec.channels[spec.measurements]
    dropped = both(status[spec.measurements, 0] != Status.GOOD, status[spec.measurements, 0] != Status.SPIKE)
    never = all_of(no(finite(s.usable[spec.measurements, 0])))
    limits = column(
        patience(c, s.outliers[row]) + c.delay_steps * spec.period for row, c in enumerate(channels)
    )
    lost = both(no(never), all_of(s.time - (s.used_at if used_at is None else used_at) > limits))
    for row, index in enumerate(range(spec.measurements.start, spec.measurements.stop)):
        yield Test("no_data", index, never)
        yield Test("measurements_lost", index, lost)
        yield Test("coasting", index, both(all_of(dropped), no(never), no(lost)))
        yield Test("measurement_dropped", index, both(dropped[row], no(all_of(dropped)), no(lost)))


def _estimate_findings(spec: Specification, s: Any) -> Iterator[Test]:
    system = spec.system

    def test(rule: str, subject: str, flag: Any) -> Test:
        return Test(rule, subject, both(s.active, flag))

    yield Test("shut_down", "no batch is running", s.no_batch)
    yield Test("diverged", Note.DIVERGED, s.diverged)
    yield Test("batch_unknown", Note.BATCH_DOUBT, s.batch_doubt)
    yield test("false_readings", Note.FALSE_READINGS, s.false_readings)
    yield test("estimator", Note.PROBLEM, s.problem)
    for index, condition in enumerate(system.conditions):
        yield Test(
            condition.rule, condition.message, either(s.stopped[index], both(s.active, s.conditions[index]))
        )

    mismatches = both(mismatched(spec, s, s.levels, s.isolated), no(s.false_readings))
    for row, meter in enumerate(system.measurements):
        yield test("model_mismatch", meter.name, mismatches[row])
    if system.model.batch:  # what a batch's totals have taken in never washes out
        earlier = both(s.was_gross, all_of(no(mismatches)), no(s.false_readings))
        yield test("model_mismatch", "the earlier part of this batch", earlier)

    runaways = implausible_parameters(spec, s, s.memory[: system.size])
    for row, parameter in enumerate(system.drifting):
        yield test(
            "implausible", f"{parameter.name} is far beyond what its sd and drift allow", runaways[row]
        )
    for index, (name, _, _, _, span) in zip(spec.shown, spec.variables, strict=True):
        value, sd = s.estimates[index], s.estimate_sds[index]
        yield test("lab_mismatch", name, s.lab_mismatch[index])
        if span:
            width = span[1] - span[0]
            is_far = both(finite(value), either(value < span[0] - width, value > span[1] + width))
            yield test("implausible", f"{name} is far outside its span", is_far)
            yield test(
                "implausible",
                f"the band of {name} is far wider than its span",
                both(finite(value), sd > width),
            )
        if name in spec.rules.max_sd:
            yield test("uncertainty", name, no(sd <= spec.rules.max_sd[name]))


def _words(digits: list[Any], base: int, per_word: int, count: int) -> Any:
    """Small whole numbers packed into doubles, the first in the lowest place."""
    placed = [digit * float(base ** (place % per_word)) for place, digit in enumerate(digits)]
    return column(in_pairs(operator.add, placed[word * per_word :][:per_word], 0) for word in range(count))
