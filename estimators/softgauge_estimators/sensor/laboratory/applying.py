"""What one sample does to a track: it is scored, and then held back or shared out among the errors."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from softgauge_estimators.model.declarations import Declared, Parameter
from softgauge_estimators.observers.base import unpack
from softgauge_estimators.readings import Sample
from softgauge_estimators.sensor.laboratory.declared_error import DeclaredError
from softgauge_estimators.sensor.laboratory.lessons import Sampled
from softgauge_estimators.sensor.laboratory.record import BAND_SD
from softgauge_estimators.sensor.laboratory.undeclared_error import Observation, UndeclaredError
from softgauge_estimators.sensor.limits import ALARM_SD, SURPRISE_SD
from softgauge_estimators.sensor.track import Track

_WILD_SHARE = 0.25
"""Of the estimate. A slip of the pen is at least this large."""
_SLIP_SHARE = 2 / 3
"""Of the larger of sample and estimate. Beyond it, a misplaced decimal point is likelier than the truth."""
_AGREEING_RATIO = 3.0
_IMPOSSIBLE_TIMES = 100.0
_DEFAULT_SD_SHARE = 0.01


class SampleEffect(NamedTuple):
    """The estimate and its sd before the sample, and what became of it."""

    estimate: float
    sd: float
    sample_sd: float
    held_because: str | None = None
    releases: str | None = None
    """The id of an earlier sample that was held, and is used now that this one agrees with it."""


def apply_sample(track: Track, key: str, sample: Sample, due: float) -> SampleEffect:
    spec, fields, name = track.program.spec, track.fields, sample.variable
    system = spec.system
    names = [each.name for each in system.published]
    index = names.index(name)
    declared = system.published[index]
    width = declared.span[1] - declared.span[0] if declared.span else 0.0
    size = width or (float(system.scale[index]) if index < system.size else 0.0)
    default_sd = max(_DEFAULT_SD_SHARE * abs(sample.value), 1e-3 * size, 1e-9)
    track.correct()
    estimate, sd, uncorrected = (
        float(e[index]) for e in (fields.estimates, fields.estimate_sds, fields.uncorrected)
    )
    outcome = SampleEffect(estimate, sd, sample.sd or spec.rules.sample_sd.get(name) or default_sd)
    error = sample.value - estimate
    was = f"the estimate was {estimate:.5g} {declared.unit}"
    if not math.isfinite(error) or track.time - due > spec.longest_step:  # it was drawn during a gap
        return outcome._replace(estimate=math.nan, held_because="there was no estimate at that time")
    if not _is_possible(declared, sample.value) or abs(error) > _IMPOSSIBLE_TIMES * max(
        abs(estimate), width, 1.0
    ):
        return outcome._replace(held_because=f"impossible: {was}; withdraw it")

    lessons, now = track.lessons, track.time
    errors = None
    if spec.observer.has_covariance:
        errors = DeclaredError(system, unpack(system, fields.memory), track.tick(), lessons, now, index)
    least_scale = max(outcome.sample_sd, errors.initial_sd if errors else size / 10)
    seen = Observation(
        now,
        uncorrected,
        sample.value - uncorrected,
        outcome.sample_sd**2
        + float(fields.fallback_variances[index : index + 1].sum()),  # no fault of the model
        errors.variance if errors else 0.0,
        errors.lasting_variance if errors else 0.0,
        max(min(abs(uncorrected), width / 2 or math.inf), abs(sample.value - uncorrected), least_scale),
    )
    known = lessons.variables.get(name, Sampled())
    own_variance = max(sd**2 - known.held_doubt**2, 0.0) if math.isfinite(sd) else 0.0
    surprise = error / math.sqrt(outcome.sample_sd**2 + own_variance)
    is_wild = abs(surprise) > ALARM_SD and abs(error) > max(_WILD_SHARE * abs(estimate), 0.02 * width)
    twice = surprise * known.surprise > 0 and min(abs(surprise), abs(known.surprise)) > SURPRISE_SD
    twice |= is_wild and known.held is not None
    after = known._replace(
        held=None,
        held_doubt=0.0,
        surprise=0.0 if sample.confirmed else surprise,
        is_contradicted=not sample.confirmed
        and (twice or (known.is_contradicted and abs(surprise) > SURPRISE_SD)),
    )
    bank = known.error or UndeclaredError.unknown(now, max(track.steps, 1) * spec.period)
    if known.held and twice and 1 / _AGREEING_RATIO < seen.error / known.held[1].error < _AGREEING_RATIO:
        outcome = outcome._replace(releases=known.held[0])
        bank = bank.updated(known.held[1]._replace(lasting_variance=0.0), is_certain=True)[0]
    elif is_wild and not sample.confirmed:
        could_be_true = abs(error) < _SLIP_SHARE * max(abs(estimate), abs(sample.value))
        after = after._replace(held=(key, seen), held_doubt=could_be_true * abs(error) / BAND_SD)
        track.learn(replace(lessons, variables={**lessons.variables, name: after}))
        return outcome._replace(held_because=f"implausible: {was}; confirm it or withdraw it")

    is_surprise = abs(surprise) > SURPRISE_SD
    is_unsettled = (
        is_surprise and bank.samples > 0 and not (twice or sample.confirmed or known.is_contradicted)
    )
    bank, pull, precision = bank.updated(
        seen, is_certain=is_surprise and sample.confirmed, is_unsettled=is_unsettled
    )
    after = after._replace(error=bank)
    if errors:
        shares = errors.spread()
        after = after._replace(
            spread={names[i]: float(shares[i]) for i in np.flatnonzero(shares) if i != index}
        )
        belief, offsets, covariance = errors.updated(pull, precision, sample.value)
        lessons = replace(lessons, offsets_at=now, offsets=offsets, offset_covariance=covariance)
    track.learn(replace(lessons, variables={**lessons.variables, name: after}))
    if errors:
        track.believe(belief)
    return outcome


def _is_possible(declared: Declared, value: float) -> bool:
    if isinstance(declared, Parameter) and declared.relative and value * declared.value <= 0:
        return False
    return declared.bounds[0] <= value <= declared.bounds[1]
