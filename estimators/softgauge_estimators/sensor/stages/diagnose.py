"""Diagnose: the running statistics of the innovations, which say when there is a fault to explain."""

import math
from typing import Any

import casadi as ca

from softgauge_estimators.model.kernel import flat
from softgauge_estimators.native.fold import Stage, StateCopy, StateLayout
from softgauge_estimators.sensor.limits import ALARM_SD, LARGEST_SCORE
from softgauge_estimators.sensor.specification import Specification
from softgauge_estimators.sensor.stages.correct import offset_variances, with_state
from softgauge_estimators.sensor.stages.logic import (
    all_of,
    any_of,
    at_least,
    at_most,
    averaged,
    both,
    column,
    either,
    finite,
    no,
    where,
)
from softgauge_estimators.sensor.state import MEAN_STEPS, PAGE_STEPS

LEVEL_STEPS = 30
"""The squared scores are averaged over this many steps."""
LONGEST_SPIKE = 2
FIRST_PAUSE_STEPS = 2
_BIAS_LEVEL_STEPS = 256
_AGREEING_LEVEL = 2.0
_GROSS_SD = 6.0
_MOST_DOUBT_PERIODS = 1000
_IMPLAUSIBLE_SD = 6.0
_RUNAWAY_SD = 50.0


def screen(spec: Specification, layout: StateLayout) -> Stage:
    """Scores the innovations. Its event: some are spikes, and the step has to be taken without them."""
    s, system = layout.symbols, spec.system
    if not system.measurements:
        return Stage({})
    givens = s.tick_inputs, s.tick_parameters
    if spec.observer.has_covariance:
        lasting = offset_variances(system, s, system.h - system.y, s.memory[: system.size], *givens)
        lasting = where(finite(lasting), lasting, 0)
    else:
        lasting = column(each.accuracy**2 for each in system.measurements)
    scores = where(s.started, s.innovations / ca.sqrt(ca.fabs(s.variances + lasting) + 1e-300), math.nan)
    limits = column(sd**2 or math.inf for sd in spec.spike_sds[len(system.inputs) :])
    is_far = both(scores**2 > limits * at_least(s.levels, 1), s.dt <= spec.longest_step)
    has_score = ca.fabs(scores) <= math.inf
    outliers = where(is_far, s.outliers + 1, where(has_score, 0, s.outliers))
    spiked = both(is_far, outliers <= LONGEST_SPIKE)  # one that stays far out is real, and is followed
    moved = ca.fabs(s.readings - s.last_signals[len(system.inputs) :, 0])
    updates = {
        "screened": s.innovations,
        "screened_variances": s.variances,
        "lasting_variances": lasting,
        "scores": where(spiked, math.nan, scores),
        "spiked": spiked,
        "outliers": outliers,
        # It was the prediction that jumped, as it does after a false input.
        "disputed": both(spiked, moved < ca.fabs(s.innovations) / 2),
    }
    return Stage(updates, any_of(spiked), only_if="active")


def diagnose(spec: Specification, layout: StateLayout) -> Stage:
    """Accepts the step and notes its row. Its event: a review, a sample or a full page is due."""
    s, system, spans = layout.symbols, spec.system, layout.spans
    x = s.next_memory[: system.size]
    steps = s.steps + s.started  # the start is not a row of the journal
    updates = _instruments(spec, s, x) if system.measurements else {}
    levels, isolated = updates.get("levels", s.levels), updates.get("isolated", s.isolated)
    mismatch = any_of(mismatched(spec, s, levels, isolated))
    if system.measurements:
        updates |= _gross_mismatch(spec, s, levels, isolated, mismatch)
        updates |= _review_schedule(spec, s, steps, mismatch)

    learned = slice(len(system.states), system.size)
    has_run_away = any_of(_distances(spec, s, x) > _RUNAWAY_SD * column(system.scale[learned]))
    jumps_again = both(s.time < s.recovered_at, any_of(s.outliers > LONGEST_SPIKE))
    failing = either(no(all_of(finite(x))), both(mismatch, either(has_run_away, jumps_again)))
    updates |= {
        "started": 1,
        "steps": steps,
        "slot": s.steps - PAGE_STEPS * ca.floor(s.steps * (1 / PAGE_STEPS)),
        "track_time": s.time,
        "held": s.inputs,
        # Waiting must not make a parameter plausible that got where it is too fast.
        "drift_seconds": s.drift_seconds + where(implausible_parameters(spec, s, x), 0, s.dt),
        "failing": failing,
    }
    lost_prediction = any_of(updates.get("no_prediction", s.no_prediction) > s.no_prediction)
    watched = either(updates.get("review_due", 0), failing, lost_prediction, no(s.started))
    event = either(steps >= s.stop_at_step, s.time >= s.stop_at_time, both(s.is_reviewed, watched))
    copies = [
        StateCopy(layout.between("next_memory_size", "next_memory"), spans["memory_size"].start),
        StateCopy(layout.between("time", "substituted"), spans["page"].start, "slot"),
    ]
    return Stage(updates, event, copies, only_if="active")


def mismatch_level(spec: Specification) -> float:
    return spec.rules.mismatch**2 or math.inf


def mismatched(spec: Specification, s: Any, levels: Any, isolated: Any) -> Any:
    """The measurements that the model does not match."""
    has_jumped = both(spec.rules.mismatch > 0, s.outliers > LONGEST_SPIKE)
    return both(no(isolated), either(levels > mismatch_level(spec), has_jumped, s.disputed))


def implausible_parameters(spec: Specification, s: Any, x: Any) -> Any:
    """The learned parameters that are far beyond what their sd and drift allow."""
    system = spec.system
    learned = slice(len(system.states), system.size)
    allowed = (
        column(system.initial_sd[learned] ** 2) + column(system.drift_variance[learned]) * s.drift_seconds
    )
    return _distances(spec, s, x) ** 2 > _IMPLAUSIBLE_SD**2 * allowed + column(
        1e-12 * system.scale[learned] ** 2
    )


def _distances(spec: Specification, s: Any, x: Any) -> Any:
    system = spec.system
    names = [each.name for each in system.parameters]
    starts = column(0 if each.relative else s.parameters[names.index(each.name)] for each in system.drifting)
    return ca.fabs(x[len(system.states) :, 0] - starts)


def _instruments(spec: Specification, s: Any, x: Any) -> dict[str, Any]:
    system = spec.system
    (predictions,) = with_state(system, s, [system.h_open], x, s.tick_inputs, s.tick_parameters)
    is_offered = both(finite(s.tick_readings), no(s.spiked))
    is_predicted = finite(s.innovations) if spec.observer.has_covariance else finite(predictions)
    # An isolated instrument is still watched, so that it is taken back when it agrees again.
    residuals = s.readings + s.shift[s.shift.numel() - s.readings.numel() :] - predictions
    spread = column(system.nominal_noise**2) + s.lasting_variances
    squares = where(s.isolated, residuals**2 / spread, s.scores**2)
    largest = LARGEST_SCORE**2 * max(1, spec.rules.mismatch**2 / 4)
    levels = averaged(s.levels, at_most(squares, largest), LEVEL_STEPS)
    return {
        "levels": levels,
        "isolated": both(s.isolated, levels >= _AGREEING_LEVEL),
        "no_prediction": where(is_offered, no(is_predicted), s.no_prediction),
        "used": both(is_offered, is_predicted),
    }


def _gross_mismatch(spec: Specification, s: Any, levels: Any, isolated: Any, mismatch: Any) -> dict[str, Any]:
    """A filter matches the measurements again while it is still sure of wrong hidden states.

    So it is doubted for as long again as a gross mismatch lasted.
    """
    highest = ca.mmax(where(isolated, 0, levels))
    # A lenient `mismatch` lets a process have a high usual level, not a sudden one.
    is_tolerated = highest <= mismatch_level(spec)
    usual = averaged(
        s.usual_level,
        where(is_tolerated, at_most(highest, 2 * at_least(s.usual_level, 1)), math.nan),
        _MOST_DOUBT_PERIODS,
    )
    begins = highest > _GROSS_SD**2 * at_least(s.usual_level * (1 / 4), 1)
    ends = both(no(mismatch), highest <= _AGREEING_LEVEL * at_least(s.usual_level, 1))
    is_gross = both(spec.rules.mismatch > 0, either(begins, both(s.is_gross, no(ends))))
    updates = {"usual_level": usual, "is_gross": is_gross, "was_gross": either(s.was_gross, is_gross)}
    if spec.observer.has_covariance and not spec.system.model.batch:
        longer = extended(s, s.doubt_until, spec.settling_time(_MOST_DOUBT_PERIODS))
        updates["doubt_until"] = where(s.is_gross, longer, s.doubt_until)
    return updates


def extended(s: Any, until: Any, longest: float) -> Any:
    """The end of a warm-up, put off by the length of this step but to no more than `longest` from now."""
    return at_least(at_most(at_least(until, s.time - s.dt) + 2 * s.dt, s.time + longest), until)


def _review_schedule(spec: Specification, s: Any, steps: Any, mismatch: Any) -> dict[str, Any]:
    """A review is due while the innovations are biased or too large, ever more rarely if it finds nothing."""
    scores = at_least(at_most(s.scores, LARGEST_SCORE), -LARGEST_SCORE)
    # A bias hardly shows in the differences, so these measure noise that was declared too low.
    differences = at_most((scores - s.last_scores) ** 2 / 2, 9 * at_least(s.white_levels, 1))
    white = at_least(s.white_levels, 1)
    lasting = s.lasting_variances / (s.screened_variances + s.lasting_variances)
    means, alarms = [], []
    for before, count in zip(ca.vertsplit(s.means, scores.numel()), MEAN_STEPS, strict=True):
        means.append(averaged(before, scores, count))
        alarms.append(
            both(finite(scores), means[-1] ** 2 > ALARM_SD**2 * (white / (2 * count - 1) + lasting))
        )
    bias = where(finite(scores), means[1] ** 2 / (1 / (2 * MEAN_STEPS[1] - 1) + lasting), math.nan)
    has_jumped = any_of(s.outliers > LONGEST_SPIKE)
    biased_until = where(either(any_of(flat(*alarms)), has_jumped), steps + MEAN_STEPS[1], s.biased_until)
    alarm = either(steps < biased_until, mismatch)

    signals = flat(s.inputs, s.readings)
    changes = ca.fabs(signals - s.last_signals)
    usual = at_least(s.usual_changes, column(spec.noises))
    has_edge = any_of(both(column(spec.spike_sds), changes > column(spec.spike_sds) * usual))
    review_step = where(has_edge, at_most(s.review_step, steps + 1), s.review_step)
    is_quiet = both(no(alarm), steps >= review_step)
    return {
        "means": flat(*means),
        "bias_levels": averaged(s.bias_levels, at_most(bias, ALARM_SD**2), _BIAS_LEVEL_STEPS),
        "white_levels": averaged(s.white_levels, differences, LEVEL_STEPS),
        "last_scores": where(finite(scores), scores, s.last_scores),
        "biased_until": biased_until,
        "last_signals": where(
            both(finite(signals), no(flat(0 * s.inputs, s.spiked))), signals, s.last_signals
        ),
        "usual_changes": averaged(s.usual_changes, changes, LEVEL_STEPS),
        "review_step": review_step,
        "review_pause": where(either(has_edge, is_quiet), FIRST_PAUSE_STEPS, s.review_pause),
        "review_due": both(alarm, steps >= review_step, steps >= s.review_debt),
    }
