"""Validate: the checks that need no model, and the lining up of the signals for their dead times."""

import math
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from softgauge_estimators.native.fold import Stage, StateCopy, StateLayout
from softgauge_estimators.sensor.specification import GAP_PERIODS, Channel, Specification
from softgauge_estimators.sensor.stages.fallbacks import substituted
from softgauge_estimators.sensor.stages.judge import signal_findings
from softgauge_estimators.sensor.stages.logic import any_of, at_most, both, column, either, finite, no, where
from softgauge_estimators.sensor.state import Given, Status

_JITTER_STEPS = 20.0
_JITTER_KEPT = 1 - 1 / _JITTER_STEPS
_JITTER_PERIODS = 0.9
_RESTING_RULES = ("no_data", "input_lost")
"""Under these, as while the plant is shut down, the estimator could only learn something false."""


def validate(spec: Specification, layout: StateLayout) -> Stage:
    """Its event: a batch model has to follow its batches, or the dead-time lines have to be filled."""
    s = layout.symbols
    updates = _checks(spec.channels, s) if spec.channels else {}
    event = ca.SX(spec.system.model.batch)
    skipped = ca.SX(0)
    if s.dead_times.numel():
        # The lines keep a clock of their own, so that the jitter of the steps does not add up.
        late = (s.row_time - s.line_time) / spec.period - 1
        skipped = where(ca.fabs(late) > _JITTER_PERIODS, ca.floor(late + 0.5), 0)
        on_grid = s.line_time + (1 + skipped) * spec.period
        updates["line_time"] = where(late < GAP_PERIODS, on_grid, s.row_time)
        unfilled = [
            both(finite(updates["usable"][index]), no(ca.fabs(s.dead_times[line.start]) <= math.inf))
            for index, line in dead_time_lines(spec)
            if index < spec.inputs.stop
        ]
        event = either(event, skipped, *unfilled)
    passing = {"diverged": 0, "problem": 0, "false_readings": 0}
    return Stage(updates | passing | {"time": s.row_time, "skipped_periods": skipped}, event)


def _checks(channels: list[Channel], s: Any) -> dict[str, Any]:
    low, high, stale_after, frozen_after, noise = (
        column(getattr(each, name) for each in channels)
        for name in ("low", "high", "stale_after", "frozen_after", "noise")
    )
    now, value = s.row_time, s.given_value
    given_at = where(s.given == Given.NUMBER, now, s.given_stamp)
    is_bad = s.given == Given.BAD
    is_news = both(s.given < Given.BAD, given_at != s.seen_at)
    stamp = at_most(given_at, now)  # or it would never go stale
    in_range = both(finite(value), low <= value, value <= high)
    frozen, motion = _motion(s, value, both(is_news, in_range, frozen_after), frozen_after, noise)
    passes = both(is_news, in_range, no(frozen))

    failure = where(in_range, Status.FROZEN, where(finite(value), Status.OUT_OF_RANGE, Status.NOT_A_NUMBER))
    verdict = where(passes, s.given == Given.UNCERTAIN, where(is_news, failure, s.verdict))
    verdict = where(is_bad, Status.BAD_AT_SOURCE, verdict)
    shown_at = where(is_bad, given_at, where(is_news, stamp, s.stamp))
    is_stale = both(verdict <= Status.UNCERTAIN, no(now - shown_at <= stale_after))
    verdict = where(is_stale, Status.STALE, verdict)
    return motion | {
        "value": where(either(is_bad, is_news), value, s.value),
        "stamp": shown_at,
        "verdict": verdict,
        "is_new": both(passes, verdict == Status.GOOD),
        "seen_at": where(is_news, given_at, s.seen_at),
        "usable": where(passes, value, s.usable),
        "usable_at": where(passes, stamp, s.usable_at),
    }


def _motion(s: Any, value: Any, watched: Any, frozen_after: Any, noise: Any) -> tuple[Any, dict[str, Any]]:
    """Only a signal that used to jitter over several of its own quanta cannot stand still by chance."""
    change = value - s.previous
    size = ca.fabs(change)
    stands = both(watched, change == 0)
    moves = both(watched, size > 0)
    repeats = where(moves, 0, s.repeats + stands)
    was_lively = both(s.jitter > 0.6 * s.smallest_change, s.jitter > 0.05 * noise)
    frozen = both(stands, repeats >= frozen_after, was_lively, value != 0)  # flow meters cut off to zero
    turn = where(change * s.last_change < 0, at_most(at_most(size, ca.fabs(s.last_change)), 3 * noise), 0)
    kept = s.jitter_kept * _JITTER_KEPT  # it fades only once the signal moves again
    return frozen, {
        "previous": where(watched, value, s.previous),
        "repeats": repeats,
        "last_change": where(moves, change, s.last_change),
        "smallest_change": where(both(moves, size < s.smallest_change), size, s.smallest_change),
        "jitter": where(moves, s.jitter * kept + turn * (1 / _JITTER_STEPS), s.jitter),
        "jitter_kept": where(moves, 1, where(stands, kept, s.jitter_kept)),
    }


def align(spec: Specification, layout: StateLayout) -> Stage:
    """The vectors of inputs and readings, and whether the estimator may step on them."""
    s, system, spans = layout.symbols, spec.system, layout.spans
    values = [
        s.usable[index] if index < spec.inputs.stop else where(s.is_new[index], s.usable[index], math.nan)
        for index in range(spec.measurements.stop)
    ]
    for index, channel in enumerate(spec.channels):
        if (
            channel.has_fallback
        ):  # in a dead-time line, infinity stands for "missing" and NaN for "not yet filled"
            values[index] = where(s.verdict[index] > Status.UNCERTAIN, math.inf, values[index])
    entering = []
    lines = spans["dead_times"]
    copies = [StateCopy(slice(lines.start + 1, lines.stop), lines.start)] if s.dead_times.numel() else []
    for position, (index, line) in enumerate(dead_time_lines(spec), spans["entering"].start):
        entering.append(values[index])
        values[index] = s.dead_times[line.start]
        copies.append(StateCopy(slice(position, position + 1), lines.start + line.stop - 1))
    inputs = {each.name: ca.SX(each.nominal) for each in system.inputs}
    for index, channel in enumerate(spec.channels[spec.inputs]):
        is_absent = both(channel.may_be_absent, s.verdict[index] == Status.NOTHING_YET)
        inputs[channel.name] = where(is_absent, inputs[channel.name], values[index])
    updates = substituted(spec, s, column(inputs.values()))
    u = updates["inputs"]
    stopped = both(_stopped_by_inputs(spec, s, u), no(any_of(no(finite(u)))))
    missing = (each.flag for each in signal_findings(spec, s, s.verdict) if each.rule in _RESTING_RULES)
    updates |= {
        "readings": column(values[spec.measurements]),
        "entering": column(entering),
        "stopped": stopped,
        "active": no(either(s.no_batch, any_of(stopped), *missing)),
    }
    return Stage(updates, copies=copies)


def _stopped_by_inputs(spec: Specification, s: Any, inputs: Any) -> Any:
    """The `running_if` conditions that the inputs break. One that the estimate breaks must not rest the
    estimator, or nothing could ever mend it.
    """
    system = spec.system
    conditions = system.close(system.conditions_open)
    raised = ca.Function("raised", [system.x, system.u, system.p], [conditions])
    now = raised(s.memory[: system.size], inputs, s.parameters)
    at_nominal_state = raised(system.nominal_state, inputs, s.parameters)
    all_nominal = raised(system.nominal_state, system.nominal_inputs, s.parameters)
    flags = []
    for index, condition in enumerate(system.conditions):
        flag = both(condition.rule == "shut_down", now[index])
        if ca.depends_on(conditions[index], system.x):
            flag = both(flag, at_nominal_state[index], no(all_nominal[index]))
        flags.append(flag)
    return column(flags)


def dead_time_lines(spec: Specification) -> Iterator[tuple[int, slice]]:
    """Each delayed channel, and its part of the field `dead_times`."""
    start = 0
    for index, channel in enumerate(spec.channels):
        if channel.delay_steps:
            yield index, slice(start, start + channel.delay_steps)
            start += channel.delay_steps


def fill_dead_times(spec: Specification, fields: Any) -> None:
    """Move the lines on by the periods that had no step, or back for a step too many.

    An input's unseen past is taken as its present.
    """
    for index, span in dead_time_lines(spec):
        line, is_input = fields.dead_times[span], index < spec.inputs.stop
        skipped = int(min(fields.skipped_periods[0], len(line)))
        if skipped >= 0:
            line[:] = np.concatenate([line[skipped:], np.full(skipped, np.nan)])
        else:  # room is made where that costs no reading, if possible
            empty = np.flatnonzero(np.isnan(line))
            line[:] = np.insert(
                np.delete(line, empty[-1] if len(empty) else -1), 0, line[0] if is_input else np.nan
            )
        if is_input:
            line[np.isnan(line)] = fields.usable[index]
