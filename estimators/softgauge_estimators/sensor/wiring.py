"""The signals of one sensor: which are wired, what state they are in, and the vectors they make."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.declarations import Declared
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import tuned
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import STALE_INTERVALS, Frame, Quality, Reading
from softgauge_estimators.sensor.channel import NOTHING_YET, Channel
from softgauge_estimators.sensor.quality import Finding
from softgauge_estimators.sensor.settings import SignalRules

BATCH_SIGNAL = "batch_running"
_GOOD, _BAD = Quality.GOOD, Quality.BAD


def signal_units(model: Model) -> dict[str, str]:
    """Every signal that a model can take, with its unit. A batch can read its parameters as it starts."""
    declared: list[Declared] = [*model.inputs.values(), *model.measurements.values()]
    if not model.batch:
        return {each.name: each.unit for each in declared}
    return {each.name: each.unit for each in [*declared, *model.parameters.values()]} | {BATCH_SIGNAL: "1"}


def check_wiring(
    model: Model, extra: Mapping[str, str], signals: Mapping[str, Any] | None
) -> dict[str, SignalRules]:
    """The rules of each wired signal. `extra` are the advisors' signals. The error lists every problem."""
    if signals is None:
        return dict.fromkeys([*model.inputs, *model.measurements, *extra], SignalRules())
    known = signal_units(model) | dict(extra)
    problems = [f"signals: {unknown('signal', name, known)}" for name in signals if name not in known]
    needed = [*(name for name, each in model.inputs.items() if not each.optional), *extra]
    problems += [
        f"signals.{name}: is needed but not given" for name in dict.fromkeys(needed) if name not in signals
    ]
    if problems:
        raise InputError("\n".join(problems))
    return {
        name: rules if isinstance(rules, SignalRules) else SignalRules.parse(rules, f"signals.{name}")
        for name, rules in signals.items()
    }


def wired_system(model: Model, signals: Mapping[str, SignalRules]) -> System:
    """The model with these instruments, and with their own noise and accuracy."""
    stated = {
        name: rules.model_dump(include={"noise", "accuracy"}, exclude_none=True)
        for name, rules in signals.items()
    }
    inputs = {name: stated.get(name, {"noise": 0.0}) for name in model.inputs}
    measurements = {name: stated[name] for name in model.measurements if name in stated}
    return System(tuned(model, inputs=inputs, measurements=measurements), list(measurements))


class Wiring:
    """Turns frames into the input and measurement vectors, lined up for their dead times."""

    def __init__(
        self,
        system: System,
        signals: Mapping[str, SignalRules],
        may_be_absent: Collection[str],
        period: float,
        give_up_after: float,
    ) -> None:
        self._may_be_absent, self._give_up_after = may_be_absent, give_up_after
        self.lag = max((each.delay for each in system.measurements), default=0.0)
        """How old the estimate is: every signal is delayed to match the slowest instrument."""

        def channel(
            name: str, declared: Declared | None = None, noise: float = 0.0, delay: float = 0.0
        ) -> Channel:
            rules = signals[name]
            limits = rules.limits or (declared.bounds if declared else (-math.inf, math.inf))
            stale_after = rules.stale_after or STALE_INTERVALS * period
            return Channel(name, limits, stale_after, rules.frozen_after, noise, round(delay / period))

        self._nominal, self._absent = system.nominal_inputs, np.full(len(system.measurements), math.nan)
        self._inputs = [
            (index, each.name, channel(each.name, each, each.noise, self.lag + each.delay))
            for index, each in enumerate(system.inputs)
            if each.name in signals and each.name in system.inputs_in_use
        ]
        noises = system.nominal_noise.tolist()
        self._measurements = [
            (index, each.name, channel(each.name, each, noises[index], self.lag - each.delay))
            for index, each in enumerate(system.measurements)
        ]
        self.channels = {name: each for _, name, each in self._inputs + self._measurements}
        self._others = [
            channel(name, system.model.parameters.get(name)) for name in signals if name not in self.channels
        ]
        self.channels |= {each.name: each for each in self._others}
        self.verdicts: dict[str, Reading] = {}
        """On every signal, at the last frame. Each frame has a new mapping."""

    def take(self, frame: Frame) -> tuple[Array, Array, list[Finding]]:
        """The inputs, the measurements (NaN where there is no new good one) and what is wrong with them."""
        now, given = frame.time, frame.readings.get
        inputs, measurements, findings, dropped = self._nominal.copy(), self._absent.copy(), [], []
        self.verdicts = verdicts = {}
        for index, name, channel in self._inputs:
            fresh, verdicts[name] = channel.take(given(name), now), channel.verdict
            if not fresh and channel.verdict.quality != _GOOD:
                if channel.verdict.reason == NOTHING_YET and name in self._may_be_absent:
                    continue
                findings.append(self._input_finding(channel, now))
            value = channel.past.usable
            if channel.delay and value == value:
                value = channel.delayed(value, (channel.past.line or [value])[0])
            inputs[index] = value
        for index, name, channel in self._measurements:
            fresh, verdicts[name] = channel.take(given(name), now), channel.verdict
            value = channel.past.usable if fresh else math.nan
            measurements[index] = channel.delayed(value, math.nan) if channel.delay else value
            if not fresh and channel.verdict.quality != _GOOD:
                dropped.append(channel)
        for channel in self._others:
            channel.take(given(channel.name), now)
            verdicts[channel.name] = channel.verdict
        if dropped:
            findings.append(self._measurement_finding(dropped, now))
        return inputs, measurements, findings

    def without(self, measurements: Array, rows: list[int], reason: str) -> Array:
        """Overrule this step's verdict on some measurements."""
        measurements = measurements.copy()
        measurements[rows] = math.nan
        for _, name, channel in (self._measurements[row] for row in rows):
            if channel.verdict.quality == _GOOD:
                self.verdicts[name] = channel.verdict = channel.verdict._replace(quality=_BAD, reason=reason)
        return measurements

    def _input_finding(self, channel: Channel, now: float) -> Finding:
        if math.isnan(channel.past.usable):
            return Finding("no_data", _described(channel))
        if channel.verdict.quality != _BAD:
            return Finding("input_uncertain", _described(channel))
        return Finding("input_lost" if self._given_up(channel, now) else "input_held", _described(channel))

    def _measurement_finding(self, dropped: list[Channel], now: float) -> Finding:
        subject = ", ".join(map(_described, dropped))
        if len(dropped) < len(self._measurements):
            return Finding("measurement_dropped", subject)
        if all(math.isnan(channel.past.usable) for channel in dropped):
            return Finding("no_data", subject)
        return Finding(
            "measurements_lost" if all(self._given_up(each, now) for each in dropped) else "coasting", subject
        )

    def _given_up(self, channel: Channel, now: float) -> bool:
        return now - channel.past.usable_at > channel.stale_after + self._give_up_after


def _described(channel: Channel) -> str:
    return f"{channel.name} ({channel.verdict.reason or channel.verdict.quality})"
