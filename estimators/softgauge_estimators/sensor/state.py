"""The one state of a sensor: every number that changes while it runs, by name.

The checkpoint stores some of these under keys of its own, so a field may be renamed or moved.
"""

from enum import IntEnum
from math import inf, nan

import numpy as np

from softgauge_estimators.native.fold import StateLayout
from softgauge_estimators.sensor.specification import Specification

PAGE_STEPS = 128
"""The journal keeps rows in pages of this many."""
MEAN_STEPS = (1, 8, 64)
"""The innovations are averaged over each of these, to notice sudden and slow faults alike."""
FLAGS_PER_WORD = 52
STATUSES_PER_WORD = 13


class Given(IntEnum):
    """What a row holds for a signal."""

    NUMBER = 0  # good, and taken at the row's time
    GOOD = 1
    UNCERTAIN = 2
    BAD = 3
    NOTHING = 4


class Status(IntEnum):
    """What the sensor makes of a signal. The last three are the model's exclusions."""

    GOOD = 0
    UNCERTAIN = 1
    BAD_AT_SOURCE = 2
    NOTHING_YET = 3
    NOT_A_NUMBER = 4
    OUT_OF_RANGE = 5
    FROZEN = 6
    STALE = 7
    DRIFTING = 8
    NO_PREDICTION = 9
    SPIKE = 10


def state_layout(spec: Specification, memory_size: int, finding_count: int) -> StateLayout:
    system = spec.system
    signals, shown, published = len(spec.channels), len(spec.shown), len(system.published)
    inputs, readings, offsets = len(system.inputs), len(system.measurements), len(system.offsets)
    delays = [each.delay_steps for each in spec.channels if each.delay_steps]
    fallbacks = sum(each.fallback is not None for each in system.inputs)
    capacity = memory_size + spec.observer.memory_growth
    full, zeros = np.full, np.zeros
    row = {
        "row_time": nan,
        "given_value": zeros(signals),
        "given_stamp": zeros(signals),
        "given": zeros(signals),
    }
    validated = {  # all but the last are a row of the journal
        "time": nan,
        "inputs": system.nominal_inputs,
        "readings": full(readings, nan),
        "substituted": zeros(fallbacks),  # 1 while a fallback stands in, and fading afterwards
        "active": 1,  # 0 while the estimator rests
    }
    result = {
        "values": zeros(shown),
        "sds": zeros(shown),
        "scores": zeros(readings),
        "quality": 0,
        "findings": zeros(-(-finding_count // FLAGS_PER_WORD)),
        "statuses": zeros(signals // STATUSES_PER_WORD + 1),
    }
    channels = {
        "value": full(signals, nan),
        "stamp": full(signals, nan),
        "verdict": full(signals, Status.NOTHING_YET),  # the status before the model's exclusions
        "is_new": zeros(signals),
        "seen_at": full(signals, -inf),
        "usable": full(signals, nan),  # the last value that passed, at which an input is held
        "usable_at": full(signals, -inf),
        "previous": full(signals, nan),
        "repeats": zeros(signals),
        "last_change": zeros(signals),
        "smallest_change": full(signals, inf),
        "jitter": zeros(signals),  # the mean size of the changes that turn back on the one before
        "jitter_kept": full(signals, 1.0),
        "used_at": full(readings, nan),
        "line_time": nan,
        "skipped_periods": 0,
        "dead_times": full(sum(delays), nan),  # the lines one after the other, the oldest value first
        "entering": zeros(len(delays)),
        "stopped": zeros(len(system.conditions)),
    }
    standing = {  # of the live sensor alone: going back in time leaves these as they are
        "warm_at": -inf,
        "recovered_at": -inf,  # when a restart after diverging is over
        "no_batch": 0,
        "batch_doubt": 0,
        "diverged": 0,
        "problem": 0,
        "lacking_outputs": 0,  # how many have no value
        "false_readings": 0,
    }
    attention = {  # when the diagnosis hands over to Python
        "stop_at_step": inf,
        "stop_at_time": inf,
        "is_reviewed": 0,
    }
    laboratory = {  # from `Lessons`; see stages/correct.py
        "offsets_at": 0,
        "offset_root": np.eye(offsets),
        "shift": zeros(inputs + len(system.parameters) + readings),
        "error_at": zeros(published),
        "error_anchor": zeros(published),
        "error_bias": zeros(published),
        "error_gain": zeros(published),
        "error_variance": zeros(published) if spec.observer.has_covariance else full(published, nan),
        "error_covariance": zeros(published),
        "error_gain_variance": zeros(published),
        "error_growth": zeros(published),
        "error_horizon": zeros(published),
        "borrowed_variance": zeros(published),  # from the undeclared errors of other variables
        "lab_mismatch": zeros(published),
    }
    working = {  # passed from one stage to the next
        "dt": 0,
        "tick_held": zeros(inputs),
        "tick_inputs": zeros(inputs),
        "tick_readings": zeros(readings),
        "tick_parameters": zeros(len(system.parameters)),
        "extra_variance": zeros(system.size),
        "innovations": zeros(readings),
        "variances": zeros(readings),
        "screened": zeros(readings),  # with the next two, the evidence that hypotheses are scored on
        "screened_variances": zeros(readings),
        "lasting_variances": zeros(readings),  # what the declared offsets may add to an innovation
        "spiked": zeros(readings),
        "used": zeros(readings),
        "review_due": 0,
        "failing": 0,
        "uncorrected": zeros(published),
        "fallback_variances": zeros(published if fallbacks else 0),
        "estimates": zeros(published),
        "estimate_sds": zeros(published),
        "conditions": zeros(len(system.conditions)),
        "slot": 0,
        "page": zeros(PAGE_STEPS * (1 + inputs + readings + fallbacks)),  # the journal's open page
    }
    track = {  # all that follows from the journal's rows and the samples
        "started": 0,
        "steps": 0,
        "track_time": nan,
        "sampled_until": -inf,  # the samples that are due by this time have been applied
        "held": system.nominal_inputs,
        "parameters": system.nominal_parameters,
        "excess_drift": 0,  # times the declared variance, on top of it
        "drift_seconds": zeros(len(system.drifting)),  # for how long each parameter has been free to drift
        "levels": full(readings, 1.0),  # the running mean of the squared scores
        "outliers": zeros(readings),  # how many readings in a row were far from the prediction
        "disputed": zeros(readings),
        "isolated": zeros(readings),
        "no_prediction": zeros(readings),
        "means": zeros(readings * len(MEAN_STEPS)),
        "bias_levels": full(readings, 1.0),  # the mean square of the middle one of those, over its variance
        "last_scores": zeros(readings),
        "white_levels": full(readings, 1.0),  # the part of a level that is plain noise
        "last_signals": full(inputs + readings, nan),
        "usual_changes": zeros(inputs + readings),
        "usual_level": 1,
        "is_gross": 0,
        "was_gross": 0,
        "doubt_until": -inf,
        "biased_until": 0,
        "review_step": 0,
        "review_pause": 0,
        "review_debt": -inf,  # the step by which the trials so far are paid for
        "has_rates": 0,
        "rates": zeros(len(system.rates)),
        "adjustments": zeros(published),
        "memory_size": memory_size,
        "memory": np.pad(system.nominal_state, (0, capacity - system.size)),
    }
    last = {"next_memory_size": memory_size, "next_memory": zeros(capacity)}
    return StateLayout(
        row | validated | result | channels | standing | attention | laboratory | working | track | last
    )
