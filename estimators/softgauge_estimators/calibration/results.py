"""What a calibration found, and the changes that put it into a sensor."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.calibration.intervals import Certainty
from softgauge_estimators.calibration.problem import Outlier
from softgauge_estimators.calibration.screening import LeftOut
from softgauge_estimators.calibration.uncertainty import JointUncertainty
from softgauge_estimators.calibration.unknowns import Unknown, drifts
from softgauge_estimators.model.declarations import Range
from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.sensor.settings import SignalRules

Changes = dict[str, dict[str, dict[str, Any]]]
"""By group, as `tuned` takes them."""
_UNMOVED_SD = 0.25
_SURPRISING_SD = 3.0
"""Both in sds before the data."""


class Fitted(NamedTuple):
    """What became of one unknown."""

    unknown: Unknown
    value: float
    sd: float
    low: float
    high: float
    """`low` and `high` bound the 95 % interval."""
    widened: float = 1.0
    """The interval's width over what independent innovations would give."""
    determined: bool = True
    """The data would say much about it if the other unknowns were known."""
    kept: bool = False
    """The data gives no reason to change it."""
    held_up: bool = False
    """It would have come out lower, had it been allowed to."""
    at_limit: bool = False
    surprising: bool = False
    """It is further from where it started than its declared sd allows."""
    partners: tuple[str, ...] = ()
    """The unknowns that the data cannot separate it from."""

    @classmethod
    def of(
        cls, unknown: Unknown, position: float, found: Certainty, labels: list[str], *, is_tied: bool
    ) -> "Fitted":
        """`is_tied`: its error is correlated with that of others, so it has to move with them."""
        least = 1e-6 * unknown.stride if found.informed or is_tied else _UNMOVED_SD * unknown.prior_sd
        kept = abs(position) < least
        held_up = unknown.only_raised and position < 1e-6 and (found.informed or not kept)
        kept = kept or held_up
        lowest, highest = unknown.limits
        at_limit = min(position - lowest, highest - position) < 1e-6 * unknown.stride
        ends = max(position - found.half_width, lowest), min(position + found.half_width, highest)
        low, high = sorted(map(unknown.value, ends))
        return cls(
            unknown,
            unknown.start if kept else unknown.value(position),
            found.sd * abs(unknown.slope(position)),
            low,
            high,
            found.widened,
            found.informed,
            kept,
            held_up,
            at_limit and not held_up,
            not unknown.is_level and abs(position) > _SURPRISING_SD * unknown.prior_sd,
            tuple(labels[index] for index in found.partners),
        )


@dataclass(frozen=True)
class Calibration:
    """The outcome of a fit."""

    fitted: list[Fitted]
    changes: Changes
    own: list[str]
    """The states and parameters whose values come with each run, and which `changes` must not override."""
    steps: int
    reference_values: int
    weight: float
    """What a measurement counted for beside a reference: less than 1 if the model cannot satisfy both."""
    iterations: int
    converged: bool
    outliers: list[Outlier]
    left_out: list[LeftOut]
    uncertainty: JointUncertainty
    ranges: dict[str, dict[str, Range]]
    """For each fitted function, what the data covered of each of its arguments."""
    sample_sds: dict[str, float]
    """For the variables that the filter had samples of."""

    def stated(self, model: Model, widening: float) -> Changes:
        """The `changes` with the parameters' joint uncertainty, and with each function as one table."""
        sds, correlations = self.uncertainty.tables(widening)
        parameters = {name: dict(keys) for name, keys in self.changes["parameters"].items()}
        for name in self.uncertainty.names:
            declared = model.parameters[name]
            prior_sd = (declared.sd or 0.0) if declared.prior_sd is None else declared.prior_sd
            if name in sds or declared.prior_sd is not None:
                keys = parameters.setdefault(name, {})
                keys["sd"] = sds.get(name, prior_sd)
                correlations.setdefault(name, {})
                if name not in self.uncertainty.learned:
                    keys["prior_sd"] = prior_sd
        functions = {}
        for name, ranges in self.ranges.items():
            function = model.functions[name]
            table: dict[str, Any] = {
                "points": dict(function.points),
                "range": {k: list(v) for k, v in ranges.items()},
            }
            for key, keyword in (("values", "value"), ("sd", "sd")):
                numbers = [
                    parameters.get(each, {}).pop(keyword, getattr(model.parameters[each], keyword))
                    for each in function.parameters
                ]
                table[key] = np.reshape(numbers, function.shape).tolist()
            functions[name] = table
        parameters = {name: keys for name, keys in parameters.items() if keys}
        # An empty row is what cancels the correlations that a parameter had.
        tied = {name for pair in model.correlations for name in pair}
        correlations = {name: row for name, row in correlations.items() if row or name in tied}
        return self.changes | {"parameters": parameters, "functions": functions, "correlations": correlations}


def changes_of(system: System, fitted: list[Fitted]) -> Changes:
    model = system.model
    changes: Changes = {"parameters": {}, "states": {}, "inputs": {}, "measurements": {}}

    def change(name: str, group: str, **keys: Any) -> None:
        changes[group].setdefault(name, {}).update(keys)

    for each in fitted:
        name, kind = each.unknown.subject, each.unknown.kind
        # What each run has of its own is unknown for the next run, so that starts from their mean.
        siblings = [other for other in fitted if other.unknown.name == each.unknown.name]
        if all(other.kept for other in siblings):
            continue
        value = _rounded(fmean(other.value for other in siblings), each)
        if kind == "value":
            change(name, "parameters", value=value)
        elif kind == "drift":
            change(name, "states" if name in model.states else "parameters", drift=value)
        elif kind in ("noise", "delay"):
            change(name, "inputs" if name in model.inputs else "measurements", **{kind: value})
        elif kind == "initial" and not _follows_something(system, name):
            change(name, "states", initial=value)
    # A default drift follows the noise and the initial values, so the one that the fit used is spelled out.
    if any(each.unknown.kind in ("noise", "initial") and not each.kept for each in fitted):
        for name, drift in drifts(system).items():
            if name in model.states and model.states[name].drift is None:
                changes["states"].setdefault(name, {}).setdefault("drift", float(f"{drift:.3g}"))
    return changes


def applied(
    changes: Changes, model: Model, signals: Mapping[str, SignalRules], own: Collection[str] = ()
) -> tuple[Model, dict[str, SignalRules]]:
    """A sensor's model and signals with the changes. What a run has of its `own` keeps its value."""
    chosen = dict(changes)
    for group in ("parameters", "states"):
        chosen[group] = {
            name: {key: value for key, value in keys.items() if name not in own or key == "drift"}
            for name, keys in changes.get(group, {}).items()
        }
    refitted = [
        name
        for group in ("inputs", "measurements")
        for name, keys in changes.get(group, {}).items()
        if "noise" in keys
    ]
    return tuned(model, **chosen), {
        name: rules.model_copy(update={"noise": None}) if name in refitted else rules
        for name, rules in signals.items()
    }


def _follows_something(system: System, name: str) -> bool:
    """Whether a state starts from a formula, a reading or rest, which a plain number would do away with."""
    state, measured = system.model.states[name], system.names.index(name) in system.measured_states
    return isinstance(state.initial, Expr) or (
        state.from_reading and (measured or system.model.starts_at_rest)
    )


def _rounded(value: float, fitted: Fitted) -> float:
    """Unknowns that make up for each other need more digits than each alone deserves."""
    sharpness = math.log10(max(abs(value) / fitted.sd, 1.0)) if fitted.sd else 12
    digits = 3 if fitted.unknown.is_level else min(math.ceil(sharpness) + (5 if fitted.partners else 3), 15)
    low, high = fitted.unknown.bounds
    return min(max(float(f"{value:.{digits}g}"), low), high)
