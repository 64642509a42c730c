"""What a calibration may change, and what is believed of each number before the data is seen."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.correlations import correlation_matrix
from softgauge_estimators.model.declarations import Input, Measurement, Parameter, Range
from softgauge_estimators.model.expressions import Expr
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.naming import unknown

Kind = Literal["value", "initial", "noise", "drift", "scatter", "delay"]
"""`scatter` is the noise of a reference. Of one that the sensor is given, it becomes the `sample_sd`."""

DECADE = math.log(10)
_LEVEL_RANGE = {"noise": (1e-3, 1e3), "drift": (1e-3, 1e5), "scatter": (0.03, 1e3)}
_GROUPS = ("parameters", "noise", "drift", "delays")


@dataclass(frozen=True)
class Unknown:
    """The search moves a `position`: 0 at `start`, and the logarithm of the ratio to it if `relative`."""

    subject: str
    kind: Kind
    unit: str
    start: float
    relative: bool
    prior_sd: float
    stride: float
    """A change of position that is large, but not wild."""
    bounds: Range
    per_run: bool = False
    run: str | None = None
    only_raised: bool = False
    """A sensor keeps `start` unless the fit comes out higher."""

    @property
    def name(self) -> str:
        return self.subject if self.kind in ("value", "initial") else f"{self.subject}.{self.kind}"

    @property
    def label(self) -> str:
        return f"{self.run}:{self.name}" if self.run else self.name

    @property
    def is_level(self) -> bool:
        return self.kind in _LEVEL_RANGE

    @property
    def limits(self) -> Range:
        """The bounds as positions."""
        if not self.relative:
            return self.bounds[0] - self.start, self.bounds[1] - self.start
        low, high = sorted(bound / self.start for bound in self.bounds)
        return max(math.log(low) if low > 0 else -math.inf, -50.0), min(math.log(high), 50.0)

    def value(self, position: float) -> float:
        return self.start * math.exp(position) if self.relative else self.start + position

    def slope(self, position: float) -> float:
        return self.value(position) if self.relative else 1.0


def level(subject: str, kind: Kind, unit: str, start: float) -> Unknown:
    """A noise or a drift. A first guess at one is often wrong by a factor of ten."""
    low, high = _LEVEL_RANGE[kind]
    return Unknown(subject, kind, unit, start, True, DECADE, 1.0, (low * start, high * start))


def parameter(declared: Parameter, start: float) -> Unknown:
    low, high = declared.bounds
    relative = start != 0 and (declared.relative or low >= 0 or high <= 0)
    size = abs(start) or declared.sd or min(high - low, 1.0)
    if relative:
        sd = declared.sd and (declared.sd if declared.relative else declared.sd / size)
        return Unknown(declared.name, "value", declared.unit, start, True, sd or DECADE, 0.5, declared.bounds)
    sd = declared.sd or 10 * size
    return Unknown(declared.name, "value", declared.unit, start, False, sd, min(sd, 0.3 * size), (low, high))


def initial(system: System, name: str, start: float) -> Unknown:
    index = system.names.index(name)
    state, sd = system.states[index], float(system.initial_sd[index] or system.scale[index])
    return Unknown(name, "initial", state.unit, start, False, sd, sd, state.bounds, per_run=True)


def prior_information(model: Model, unknowns: Sequence[Unknown]) -> Array:
    """The inverse of the positions' covariance before the data."""
    names = [each.label if each.kind == "value" else "" for each in unknowns]
    sds = np.array([math.copysign(each.prior_sd, each.slope(0.0)) for each in unknowns])
    return np.asarray(np.linalg.inv(correlation_matrix(model.correlations, names)) / np.outer(sds, sds))


def choose(
    system: System, fit: Sequence[str], per_run: Sequence[str] = (), given: Collection[str] = ()
) -> list[Unknown]:
    """The unknowns that `fit` and `per_run` name; by default the four groups.

    The group of parameters leaves out those that are `given` with the data.
    """
    offered = {each.name: each for each in _offered(system)}
    chosen: dict[str, Unknown] = {}
    for name in fit or _GROUPS:
        if name in offered:
            chosen[name] = offered[name]
        elif name in system.model.functions:
            chosen |= {each: offered[each] for each in system.model.functions[name].parameters}
        elif name in _GROUPS:
            chosen = {each.name: each for each in _group(system, name, offered.values(), given)} | chosen
        else:
            raise InputError(
                f"cannot fit {_refusal(system, name, [*offered, *system.model.functions, *_GROUPS])}"
            )
    for name in per_run:
        known = [each.name for each in offered.values() if each.kind in ("value", "initial")]
        if name not in known:
            raise InputError(f"cannot fit for each run: {unknown('parameter or state', name, known)}")
        chosen[name] = replace(offered[name], per_run=True)
    if not chosen:
        raise InputError(f"there is nothing to fit; name some of {', '.join(offered)}")
    return [chosen[name] for name in offered if name in chosen]


def drifts(system: System) -> dict[str, float]:
    """As they would be declared, with the defaults filled in."""
    variances = system.drift_variance * system.model.seconds_per_time_unit
    return dict(zip(system.names, map(math.sqrt, variances), strict=True))


def _offered(system: System) -> Iterator[Unknown]:
    model = system.model
    yield from (parameter(each, each.value) for each in system.parameters)
    for state, start in zip(system.states, system.nominal_state.tolist(), strict=False):
        if not state.internal:
            yield initial(system, state.name, start)
    for signal in system.inputs:
        if signal.noise:
            yield level(signal.name, "noise", signal.unit, signal.noise)
    for meter in system.measurements:
        if not isinstance(meter.noise, Expr):
            yield level(meter.name, "noise", meter.unit, meter.noise)
    for each, scale, drift in zip(system.estimated, system.scale, drifts(system).values(), strict=True):
        unit = "1" if isinstance(each, Parameter) and each.relative else each.unit
        small = 1e-3 * scale * math.sqrt(model.seconds_per_time_unit / model.period)
        if not each.internal:
            yield level(each.name, "drift", unit, drift or float(small))
    signals: list[Input | Measurement] = [*system.inputs, *system.measurements]
    for line in signals:
        yield Unknown(line.name, "delay", "s", line.delay, False, math.inf, model.period, (0.0, math.inf))


def _group(
    system: System, group: str, offered: Iterable[Unknown], given: Collection[str]
) -> Iterator[Unknown]:
    model, declared = system.model, drifts(system)
    doubted = [each.name for each in system.parameters if each.sd or each.drift is not None]
    for each in offered:
        if group == "parameters" and each.kind == "value":
            if each.subject in (doubted or model.parameters) and each.subject not in given:
                yield each
        elif (group == each.kind == "noise" and each.subject in model.measurements) or (
            group == "delays" and each.kind == "delay" and each.start
        ):
            yield each
        elif group == each.kind == "drift" and declared[each.subject]:
            # A record without an upset is no evidence that none will come, so learning is never slowed.
            # While parameters are being learned, the states' drift also has to take up the error of
            # linearising at wrong ones. The fit, which starts from the right ones, sees no need for it.
            bounds = (each.start, each.bounds[1]) if each.subject in model.parameters else each.bounds
            yield replace(each, bounds=bounds, only_raised=bool(system.drifting))


def _refusal(system: System, name: str, known: list[str]) -> str:
    subject, _, kind = name.partition(".")
    if kind == "drift" and subject in system.model.parameters:
        return f"{name}: {subject} is fixed; give it a drift to start from"
    if kind == "noise" and subject in system.model.inputs:
        return f"{name}: give the signal a noise above zero to start from"
    if kind == "noise" and subject in system.model.measurements:
        wired = any(each.name == subject for each in system.measurements)
        return f"{name}: " + ("the model gives it as a formula" if wired else "the data has no such signal")
    return unknown("name", name, known)
