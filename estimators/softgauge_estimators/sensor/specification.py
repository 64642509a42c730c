"""All that is fixed about a sensor: its estimator, its signals, and its rules with their defaults."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Declared, Input, Output, Parameter, Rate, State
from softgauge_estimators.naming import unknown
from softgauge_estimators.observers.base import Observer
from softgauge_estimators.readings import STALE_INTERVALS
from softgauge_estimators.sensor.settings import QualityRules, SignalRules
from softgauge_estimators.variables import Variable

GAP_PERIODS = 10
"""A step longer than this many periods is a gap: nobody knows what the inputs did."""
_WARM_UP_PERIODS = 10
_GIVE_UP_PERIODS = 50
_BUFFER_PERIODS = 14400
_KINDS: dict[type, Any] = {State: "state", Parameter: "parameter", Rate: "rate", Output: "output"}


class Channel(NamedTuple):
    """One wired signal, and the limits of the checks on it."""

    name: str
    low: float
    high: float
    stale_after: float
    frozen_after: int
    noise: float
    delay_steps: int
    may_be_absent: bool
    has_fallback: bool


class Specification:
    """Its channels are the inputs that the equations use, then the measurements, then any others."""

    def __init__(
        self,
        observer: Observer[Any],
        signals: Mapping[str, SignalRules],
        rules: QualityRules,
        may_be_absent: Collection[str],
    ) -> None:
        self.observer = observer
        self.system = system = observer.system
        self.period = period = observer.period
        self.signals = signals
        self.rules = rules
        self.longest_step = GAP_PERIODS * period
        self.give_up_after = rules.give_up_after or _GIVE_UP_PERIODS * period
        self.sample_buffer = rules.sample_buffer or _BUFFER_PERIODS * period
        self.lag = max((each.delay for each in system.measurements), default=0.0)
        """How old the estimate is: every signal is delayed to match the slowest instrument."""

        def channel(name: str, declared: Declared | None, noise: float = 0.0, delay: float = 0.0) -> Channel:
            own = signals[name]
            return Channel(
                name,
                *own.limits or (declared.bounds if declared else (-math.inf, math.inf)),
                own.stale_after or STALE_INTERVALS * period,
                own.frozen_after if noise > 0 else 0,  # a command or a set point may well stand still
                noise,
                round(delay / period),
                name in may_be_absent,
                isinstance(declared, Input) and declared.fallback is not None,
            )

        used = [each for each in system.inputs if each.name in signals and each.name in system.inputs_in_use]
        self.channels = [channel(each.name, each, each.noise, self.lag + each.delay) for each in used]
        self.channels += [
            channel(each.name, each, noise, self.lag - each.delay)
            for each, noise in zip(system.measurements, system.nominal_noise.tolist(), strict=True)
        ]
        self.inputs = slice(0, len(used))
        self.measurements = slice(len(used), len(self.channels))
        taken = {each.name for each in self.channels}
        self.channels += [channel(n, system.model.parameters.get(n)) for n in signals if n not in taken]

        self.spike_sds = [
            signals[each.name].spike if each.name in signals else 0.0
            for each in [*system.inputs, *system.measurements]
        ]
        """For each of the model's inputs and then each measurement; 0 exempts it."""
        self.noises = [*system.input_noise.tolist(), *system.nominal_noise.tolist()]

        hidden = {*observer.unknown, *(each.name for each in system.published if each.internal)}
        self.shown = [index for index, each in enumerate(system.published) if each.name not in hidden]
        self.variables = [
            Variable(each.name, each.unit, _KINDS[type(each)], each.description, each.span)
            for each in system.published
            if each.name not in hidden
        ]
        names = [each.name for each in self.variables]
        for key, table in (("max_sd", rules.max_sd), ("sample_sd", rules.sample_sd)):
            for name in table:
                if name not in names:
                    raise InputError(f"quality.{key}: {unknown('variable', name, names)}")
        if rules.max_sd and not observer.has_covariance:
            raise InputError(f"quality.max_sd: the {observer.kind} estimator gives no sd")

    @cached_property
    def warm_up(self) -> float:
        """Seconds after a start. By default it outlasts the dead times, whose contents are unknown."""
        observer, model = self.observer, self.system.model
        # A covariance says for itself how little is known at first; without one, only time can tell.
        settling = 0.0 if observer.has_covariance or model.batch else observer.settling_time()
        dead_time = self.period * max((each.delay_steps for each in self.channels), default=0)
        return self.rules.warm_up or max(model.warm_up or _WARM_UP_PERIODS * self.period, settling, dead_time)

    def settling_time(self, most_periods: int) -> float:
        """Seconds until a wrong state is forgotten."""
        settling: float = self.system.shared("settling time", self.observer.settling_time)
        return min(settling, most_periods * self.period)
