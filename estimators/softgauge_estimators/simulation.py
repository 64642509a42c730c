"""A plant and its scenarios, and the simulator that turns them into rows of logged and true values."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from softgauge_estimators.errors import InputError
from softgauge_estimators.model.integration import Integrator, steady_state
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import with_fixed_parameters
from softgauge_estimators.naming import unknown
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL

_SLICES = 6
"""Pieces that a period is cut into while a hidden disturbance is moving."""
_IDLE_STEPS = 300
"""Between one batch and the next."""


class Row(NamedTuple):
    time: float
    signals: dict[str, float]
    """What a historian would log: inputs, set points and measurements, with noise and dead time."""
    truth: dict[str, float]
    """States, inputs, drifting parameters, rates and outputs as they really are."""


Loop = Callable[[Row], Mapping[str, float]]
"""A control loop: from this row's readings to the inputs that hold until the next row."""


@dataclass(frozen=True)
class Scenario:
    description: str
    duration: float
    inputs: Callable[[float], Mapping[str, float]] = lambda time: {}
    """Logged inputs and set points at a time; the rest stay nominal."""
    hidden: Callable[[float, Mapping[str, float]], Mapping[str, float]] = lambda time, truth: {}
    """True values of inputs and parameters that the log does not show, from the time and the true states."""
    noisy: bool = False
    initial: Mapping[str, float] | None = None
    """True initial states. Without it a continuous plant starts at rest, a batch at its initial values."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """For `Plant.build`."""
    loop: Callable[[Model], Loop] | None = None
    lags: Mapping[str, float] = field(default_factory=dict)
    """Inputs that follow their command with a time constant, in seconds. The log shows what they reached."""
    noise_limit: float = math.inf
    """Noise is cut at this many standard deviations."""


def schedule(*changes: tuple[float, Mapping[str, float]]) -> Callable[..., Mapping[str, float]]:
    """Steps for a scenario's `inputs` or `hidden`: each is a time and the values that hold from then on."""
    ordered = sorted(changes, key=lambda change: change[0])

    def at(time: float, truth: object = None) -> dict[str, float]:
        return {name: value for start, values in ordered if time >= start for name, value in values.items()}

    return at


class Upset(NamedTuple):
    """A change that the demo offers as a button: an input, set point or parameter is scaled and shifted."""

    label: str
    name: str
    factor: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True)
class Plant:
    description: str
    build: Callable[..., Model]
    """The estimator's model; keyword arguments are the configuration's `options`."""
    scenarios: Mapping[str, Scenario]
    demo_scenario: str
    demo_speed: float
    upsets: tuple[Upset, ...] = ()
    truth: Callable[..., Model] | None = None
    """The simulated process, where it has more in it than the estimator's model."""

    def scenario(self, name: str | None = None) -> Scenario:
        """By name; without one, the first."""
        name = name or next(iter(self.scenarios))
        if name not in self.scenarios:
            raise InputError(unknown("scenario", name, self.scenarios))
        return self.scenarios[name]

    def simulator(
        self, scenario: str | Scenario | None = None, seed: int = 0, *, endless: bool = False
    ) -> "Simulator":
        chosen = scenario if isinstance(scenario, Scenario) else self.scenario(scenario)
        return Simulator((self.truth or self.build)(**chosen.options), chosen, seed, endless=endless)


class Simulator:
    """Steps a model through a scenario, and beyond its end for as long as it is asked.

    An `endless` batch plant waits, runs the scenario and starts over, and logs `batch_running` to say which.
    """

    def __init__(self, model: Model, scenario: Scenario, seed: int = 0, *, endless: bool = False) -> None:
        self.model, self.scenario, self.period = model, scenario, model.period
        self.system = system = System(with_fixed_parameters(model))
        self.overrides: dict[str, float] = {}
        """Inputs and set points that are forced from outside, as a PLC or an operator would."""
        self.upsets: dict[str, Upset] = {}
        """Changes on top of the scenario, by label."""
        self._steps, self._random = 0, np.random.default_rng(seed)
        self._integrator = Integrator(system, tolerance=1e-5)
        self._observe = system.kernel(system.g, system.h, system.noise)
        self._learned = [name for name, each in model.parameters.items() if each.drift is not None]
        self._nominal = {each.name: each.nominal for each in system.inputs}
        self._repeats = endless and model.batch
        self._begin()

    def _begin(self) -> None:
        system, scenario = self.system, self.scenario
        self._first_step = self._steps + _IDLE_STEPS * self._repeats
        self._loop = scenario.loop(self.model) if scenario.loop else None
        self._commands: dict[str, float] = {}
        self._lines: dict[str, deque[float]] = {}
        self._x = system.nominal_state
        self._acting = self._nominal | dict(scenario.inputs(0.0))
        self._reached = {name: self._acting[name] for name in scenario.lags}
        u, p = self._givens(0.0)
        self._x = system.start(u, p, np.full(len(system.measurements), np.nan)).x
        for name, value in (scenario.initial or {}).items():
            self._x[system.names.index(name)] = value
        if scenario.initial is None and not self.model.batch:
            self._x = steady_state(system, u, p, self._x)

    def run(self) -> Iterator[Row]:
        """The rows from time 0 to the scenario's end."""
        while self._steps * self.period <= self.scenario.duration + 1e-9:
            yield self.step()

    def step(self) -> Row:
        """The row at the present time. Then the plant moves on by one period."""
        if self._repeats and (self._steps - self._first_step) * self.period > self.scenario.duration:
            self._begin()
        running = self._steps >= self._first_step
        row = self._step(round(max(self._steps - self._first_step, 0) * self.period, 9), running=running)
        if self._repeats:
            row = Row(
                round(self._steps * self.period, 9), row.signals | {BATCH_SIGNAL: float(running)}, row.truth
            )
        self._steps += 1
        return row

    def _step(self, time: float, *, running: bool) -> Row:
        system, limit = self.system, self.scenario.noise_limit
        given = (
            self._upset({**self._nominal, **self._commands, **self.scenario.inputs(time)}) | self.overrides
        )
        draws = self._random.standard_normal(len(system.inputs) + len(system.measurements)).tolist()
        noise = [min(max(draw, -limit), limit) * self.scenario.noisy for draw in draws]
        if self._loop and running:
            self._commands = dict(self._loop(self._row(time, given | self._reached, noise, final=False)))
            given |= self._upset(self._commands) | self.overrides
        for name, lag in self.scenario.lags.items():
            self._reached[name] += (given[name] - self._reached[name]) * -math.expm1(-self.period / lag)
        given |= self._reached
        self._acting = {
            each.name: self._delayed(each.name, given[each.name], each.delay) for each in system.inputs
        }
        row = self._row(time, given, noise, final=True)
        if running:
            self._advance(time)
        return row

    def _row(self, time: float, given: dict[str, float], noise: list[float], *, final: bool) -> Row:
        system, count = self.system, len(self.system.inputs)
        u, p = self._givens(time)
        published, measured, sds = (part[:, 0].tolist() for part in self._observe.parts(self._x, u, p))
        parameters = dict(zip(self.model.parameters, p.tolist(), strict=True))
        truth = dict(zip(self._nominal, u.tolist(), strict=True))
        truth |= {each.name: value for each, value in zip(system.published, published, strict=True)}
        truth |= {name: parameters[name] for name in self._learned}
        signals = dict(given)
        for each, draw in zip(system.inputs, noise[:count], strict=True):
            signals[each.name] += each.noise * draw
        for meter, value, sd, draw in zip(system.measurements, measured, sds, noise[count:], strict=True):
            truth.setdefault(meter.name, value)
            signals[meter.name] = self._delayed(meter.name, value, meter.delay, keep=final) + sd * draw
        return Row(time, signals, truth)

    def _advance(self, time: float) -> None:
        first, last = self._givens(time + 1e-6 * self.period), self._givens(time + (1 - 1e-6) * self.period)
        before, after = np.concatenate(first), np.concatenate(last)
        if (np.abs(after - before) <= 1e-7 * np.abs(before)).all():
            self._x = self._integrator.advance(self._x, *first, self.period)
            return
        for piece in range(_SLICES):
            middle = self._givens(time + (piece + 0.5) * self.period / _SLICES)
            self._x = self._integrator.advance(self._x, *middle, self.period / _SLICES)

    def _givens(self, time: float) -> tuple[Array, Array]:
        """The inputs and parameters that really act at a time."""
        system = self.system
        hidden = self.scenario.hidden(time, dict(zip(system.names, self._x.tolist(), strict=True)))
        parameters = self._upset({each.name: hidden.get(each.name, each.value) for each in system.parameters})
        inputs = self._upset({name: value for name, value in hidden.items() if name in self._nominal})
        forced = self.overrides
        u = [
            self._acting[name] if name in forced else inputs.get(name, self._acting[name])
            for name in self._nominal
        ]
        return np.array(u, dtype=float), np.array(list(parameters.values()), dtype=float)

    def _upset(self, values: dict[str, float]) -> dict[str, float]:
        values = dict(values) if self.upsets else values
        for upset in self.upsets.values():
            if upset.name in values:
                values[upset.name] = values[upset.name] * upset.factor + upset.shift
        return values

    def _delayed(self, name: str, value: float, delay: float, *, keep: bool = True) -> float:
        if not (steps := round(delay / self.period)):
            return value
        line = self._lines.setdefault(name, deque([value] * steps, maxlen=steps))
        oldest = line[0]
        if keep:
            line.append(value)
        return oldest
