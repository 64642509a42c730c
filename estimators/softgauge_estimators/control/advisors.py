"""Controllers and online fits that run inside a sensor and publish beside its estimates."""

import json
from collections.abc import Mapping
from math import ceil, isfinite, isnan, nan
from typing import Any
from zlib import crc32

from softgauge_estimators.advisor import Advice, Advisor, Situation
from softgauge_estimators.control import LoopState
from softgauge_estimators.control.connection import NAME, Connection, variables_of
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.recursive import RecursiveFit, RecursiveSettings
from softgauge_estimators.model.language import Model
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Quality
from softgauge_estimators.settings import Delay, Duration
from softgauge_estimators.variables import Variable

LONGEST_STEP_PERIODS = 3.5
"""In periods. After a longer silence nothing remembered about the signals is recent enough."""


def build_advisors(
    model: Model, period: float, controllers: Mapping[str, Any], identifiers: Mapping[str, Any], place: str
) -> list[Advisor]:
    """From a sensor's `controllers` and `identifiers` tables. The error has one line per problem."""
    advisors: list[Advisor] = []
    problems = []
    taken = {*variables_of(model), *model.parameters, "time", "quality", "heartbeat"}
    groups = ("controllers", ControllerAdvisor, controllers), ("identifiers", IdentifierAdvisor, identifiers)
    for group, kind, tables in groups:
        for name, table in tables.items():
            here = f"{place}.{group}.{name}"
            try:
                if not NAME.fullmatch(name) or name.endswith(("_sd", "_quality")) or name.startswith("true_"):
                    raise InputError(f"{here}: cannot be the name of an estimate")
                advisor = kind(name, table, model, period, here)
                if clash := taken & {variable.name for variable in advisor.variables}:
                    raise InputError(f"{here}: the sensor already has a {clash.pop()!r}; choose another name")
            except InputError as error:
                problems.append(str(error))
            else:
                taken |= {variable.name for variable in advisor.variables}
                advisors.append(advisor)
    if problems:
        raise InputError("\n".join(problems))
    return advisors


class ControllerAdvisor(Advisor):
    """Publishes where the actuator should go next. It moves only on good data, and otherwise holds."""

    def __init__(self, name: str, table: Any, model: Model, period: float, place: str) -> None:
        self.name = name
        self.period = period
        self.connection = connection = Connection(table, model, period, place)
        settings = connection.settings
        manipulated = connection.manipulated
        low, high = connection.controller.limits
        if connection.setpoint is None:
            raise InputError(f"{place}.setpoint: is required")
        if not isfinite(high - low):
            raise InputError(
                f"{place}.limits: is required, because the model gives {manipulated.name} no range"
            )
        description = f"Recommended {manipulated.name} to hold {settings.controlled}"
        self.variables = [Variable(name, manipulated.unit, "advice", description, (low, high))]
        self.actuator = settings.actuator or manipulated.name
        units = {
            connection.setpoint: connection.controlled.unit,
            self.actuator: manipulated.unit,
            settings.following: "1",
        }
        named = {signal: unit for signal, unit in units.items() if isinstance(signal, str)}
        self.signals = {signal: unit for signal, unit in named.items() if signal not in model.inputs}
        if clash := self.signals.keys() & {*variables_of(model), *model.parameters, name}:
            raise InputError(f"{place}: {clash.pop()!r} is taken; name an input of the model or a new signal")
        self.needed = sorted({*named, *connection.controller.reads})
        self.nominal = {each.name: each.nominal for each in model.inputs.values() if each.optional}
        self.patience = ceil((settings.follow_time or 5 * period) / period)
        self.tolerance = settings.follow_tolerance or 0.005 * (high - low) + 4 * manipulated.noise
        self.stamp = _stamp({key: value for key, value in table.items() if key != "setpoint"}, period)

    def step(self, memory: Any, situation: Situation) -> Advice:
        if not memory or memory["stamp"] != self.stamp:
            memory = {"stamp": self.stamp, "controller": None, "recent": []}
        controller = self.connection.controller
        setpoint = self.connection.setpoint
        own = memory["controller"]
        recent = memory["recent"]
        if situation.dt > LONGEST_STEP_PERIODS * self.period:
            own = controller.hold(own)
            recent = []
        readings = self.nominal | _good_readings(situation)
        values = {**situation.parameters, **self.connection.values(situation.estimates, readings)}
        following = bool(recent) and self._following(values, recent)
        position = recent[-1] if following else values[self.actuator]
        lacking = [name for name in self.needed if isnan(values.get(name, nan))]

        problem = f"{', '.join(lacking)} is not good" if lacking else None
        if situation.quality is Quality.GOOD and not lacking:
            target = values[setpoint] if isinstance(setpoint, str) else setpoint or 0.0
            dt = situation.dt if recent else self.period
            move = controller.step(own, LoopState(dt, target, position, values, following))
            if not move.held:
                recent = [*recent, move.output][-self.patience :] if following else [position, move.output]
                return Advice({**memory, "controller": move.memory, "recent": recent}, [move.output])
            problem = "its law has no solution here"

        low, high = controller.limits
        usable = low - self.tolerance <= position <= high + self.tolerance
        held = min(max(position, low), high) if usable else nan
        memory = {**memory, "controller": controller.hold(own), "recent": [held] if usable else []}
        alerts = (f"{self.name} is holding: {problem}",) if situation.quality is Quality.GOOD else ()
        return Advice(memory, [held], Quality.UNCERTAIN if usable else Quality.BAD, alerts)

    def _following(self, values: Mapping[str, float], recent: list[float]) -> bool:
        if signal := self.connection.settings.following:
            return values[signal] > 0.5
        return min(recent) - self.tolerance <= values[self.actuator] <= max(recent) + self.tolerance


class IdentifierSettings(RecursiveSettings):
    input: str
    output: str
    """A signal, or else an estimate."""
    time_constant: Duration
    """A rough value. It sets how long the fit goes on after a change."""
    dead_time: Delay = 0.0
    """It is not fitted; `softgauge identify` finds it."""
    excited_by: str | None = None
    """The signal whose changes start the fit. The default is `input`; in a closed loop, use the set point."""


class IdentifierAdvisor(Advisor):
    """Publishes the gain and the time constant from one variable to another."""

    def __init__(self, name: str, table: Any, model: Model, period: float, place: str) -> None:
        settings = IdentifierSettings.parse(table, place)
        variables = variables_of(model)
        for key in ("input", "output"):
            if getattr(settings, key) not in variables:
                raise InputError(f"{place}.{key}: {unknown('variable', getattr(settings, key), variables)}")
        self.names = settings.input, settings.output, settings.excited_by or settings.input
        cause, effect = variables[settings.input].unit, variables[settings.output].unit
        self.signals = {} if self.names[2] in variables else {self.names[2]: effect}
        path = f"from {settings.input} to {settings.output}"
        self.variables = [
            Variable(f"{name}_gain", _quotient(effect, cause), "advice", f"Gain {path}"),
            Variable(f"{name}_time_constant", "s", "advice", f"Time constant {path}"),
        ]
        self.fit = RecursiveFit(settings, period, settings.time_constant, settings.dead_time)
        self.stamp = _stamp(table, period)

    def step(self, memory: Any, situation: Situation) -> Advice:
        if not memory or memory["stamp"] != self.stamp:
            memory = {"stamp": self.stamp, "fit": None, "given": None}
        values = {
            **(situation.estimates if situation.quality is Quality.GOOD else {}),
            **_good_readings(situation),
        }
        u, y, exciter = (values.get(name, nan) for name in self.names)
        fit = memory["fit"]
        given = None if isnan(u + y + exciter) else u
        if given is None or memory["given"] is None or abs(situation.dt / self.fit.period - 1) > 0.5:
            fit = self.fit.interrupted(fit)
        else:
            fit = self.fit.update(fit, memory["given"], y, exciter)
        process = self.fit.process(fit) if fit else (nan, nan)
        quality = (
            Quality.BAD if isnan(process[0]) else Quality.GOOD if self.fit.trusted(fit) else Quality.UNCERTAIN
        )
        return Advice({**memory, "fit": fit, "given": given}, process, quality)


def _good_readings(situation: Situation) -> dict[str, float]:
    return {
        name: each.value if each.quality is Quality.GOOD else nan for name, each in situation.signals.items()
    }


def _stamp(table: Mapping[str, Any], period: float) -> int:
    """Tells memory that was checkpointed under other settings, and has another shape or meaning."""
    return crc32(json.dumps([dict(table), period], sort_keys=True, default=str).encode())


def _quotient(above: str, below: str) -> str:
    above, below = (unit.replace("degC", "K").replace("degF", "degR") for unit in (above, below))
    return f"{above}/({below})" if set(below) & set("/* ") else f"{above}/{below}"
