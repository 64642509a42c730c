"""Stepping a model through a scenario, a row or a block of rows at a time."""

import math
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from softgauge_estimators.control.changes import Change
from softgauge_estimators.errors import DivergenceError, ModelError
from softgauge_estimators.model.integration import Integrator, steady_state
from softgauge_estimators.model.kernel import Array
from softgauge_estimators.model.language import Model
from softgauge_estimators.model.system import System
from softgauge_estimators.model.tuning import with_fixed_parameters
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL
from softgauge_estimators.simulation.folds import SingleSteps
from softgauge_estimators.simulation.instruments import Instruments
from softgauge_estimators.simulation.rows import Block, Row, as_columns
from softgauge_estimators.simulation.scenario import Scenario, Upset

_SLICES_PER_PERIOD = 6
"""While a hidden disturbance is moving."""
_FIRST_BLOCK_ROWS = 16
_LONGEST_BLOCK_ROWS = 16384
_SHORTEST_FOLDED_PERIODS = 8000
"""Fewer would not pay for compiling the loop."""
_PERIODS_BEFORE_FOLDING_AGAIN = 64


class Simulator:
    """Steps a model through a scenario, and beyond its end for as long as it is asked.

    An `endless` batch plant waits, runs the scenario and starts over, and logs `batch_running` to say which.
    """

    def __init__(self, model: Model, scenario: Scenario, seed: int = 0, *, endless: bool = False) -> None:
        self.model = model
        self.scenario = scenario
        self.period = model.period
        self.system = system = System(with_fixed_parameters(model))
        self.overrides: dict[str, float] = {}
        """Inputs and set points that are forced from outside, as a PLC or an operator would."""
        self.upsets: dict[str, Upset] = {}
        """Changes on top of the scenario, by label."""
        self._steps = 0
        self._integrator = Integrator(system, tolerance=1e-5)
        self._instruments = Instruments(model, system, scenario, seed)
        self._nominal = {each.name: each.nominal for each in system.inputs}
        self._parameters = {each.name: each.value for each in system.parameters}
        self._repeats = endless and model.batch
        self._begin()

    def _begin(self) -> None:
        system = self.system
        scenario = self.scenario
        self._first_step = self._steps + scenario.idle_periods * self._repeats
        self._loop = scenario.loop(self.model) if scenario.loop else None
        self._commands: dict[str, float] = {}
        self._due: list[Change] = []
        self._instruments.restart()
        self._input_lines: dict[str, deque[float]] = {}
        self._acting = self._nominal | dict(scenario.inputs(0.0))
        self._reached = {name: self._acting[name] for name in scenario.lags}
        self._hidden: Mapping[str, float] | None = None
        """What `_u_and_p` was worked out for."""
        self._x = system.nominal_state
        u, p = self._givens(0.0)
        self._x = system.start(u, p, np.full(len(system.measurements), np.nan)).x
        for name, value in (scenario.initial or {}).items():
            self._x[system.names.index(name)] = value
        if scenario.initial is None and not self.model.batch:
            with suppress(ModelError):  # a process that has no rest point starts at its initial values
                self._x = steady_state(system, u, p, self._x)

    @property
    def time(self) -> float:
        """Of the next row, on the scenario's clock."""
        return round(max(self._steps - self._first_step, 0) * self.period, 9)

    @property
    def _rows_left(self) -> int:
        last = min((self.scenario.duration + 1e-9) / self.period, sys.maxsize)  # a duration may be infinite
        return math.floor(last) + 1 - self._steps

    def run(self) -> Iterator[Row]:
        """The rows from time 0 to the scenario's end."""
        if self._loop or self._repeats:
            return (self.step() for _ in range(self._rows_left))
        return chain.from_iterable(block.rows() for block in self.blocks())

    def blocks(self) -> Iterator[Block]:
        """The same rows as columns. The first blocks are short, for a caller who wants only a few rows."""
        size = _FIRST_BLOCK_ROWS
        while (count := min(size, self._rows_left)) > 0:
            if self._loop or self._repeats:
                yield Block.of([self.step() for _ in range(count)])
            else:
                yield self._open_loop_block(count)
            size = min(2 * size, _LONGEST_BLOCK_ROWS)

    def step(self) -> Row:
        """The row at the present time. Then the plant moves on by one period."""
        if self._repeats and (self._steps - self._first_step) * self.period > self.scenario.duration:
            self._begin()
        time = self.time
        instruments = self._instruments
        is_running = self._steps >= self._first_step
        given = self._commanded(time)
        noise = instruments.noise(1)[0].tolist()
        if self._loop and is_running:
            seen = instruments.row(
                time, given | self._reached, self._x, *self._givens(time), noise, keep=False
            )
            self._commands = dict(self._loop(seen))
            given |= self._upset(self._commands) | self.overrides
        given = self._actuate(given)
        row = instruments.row(time, given, self._x, *self._givens(time), noise, keep=True)
        if is_running:
            self._advance(time)
        if self._repeats:
            signals = row.signals | {BATCH_SIGNAL: float(is_running)}
            row = Row(round(self._steps * self.period, 9), signals, row.truth)
        self._steps += 1
        return row

    def _open_loop_block(self, count: int) -> Block:
        """The scenario is asked once for each segment of rows in which nothing changes."""
        times = np.round((self._steps + np.arange(count)) * self.period, 9)
        states: list[Array] = []
        segments: list[tuple[Any, ...]] = []
        end = self._steps + count
        while self._steps < end:
            time = self.time
            given = self._actuate(self._commanded(time))
            u, p = self._givens(time)
            length = int(min(self._constant_periods(time), end - self._steps))
            if length:
                states += self._hold(u, p, length)
            else:
                states.append(self._x)
                self._advance(time)
                self._steps += 1
            segments.append((length or 1, given, u, p))
        lengths, logged, inputs, parameters = zip(*segments, strict=True)
        return self._instruments.block(
            times,
            {name: np.repeat(column, lengths) for name, column in as_columns(logged).items()},
            np.vstack(states),
            np.repeat(inputs, lengths, axis=0),
            np.repeat(parameters, lengths, axis=0),
        )

    def _constant_periods(self, time: float) -> float:
        """How many whole periods from now the inputs and parameters that act will stay as they are."""
        until = self.scenario.constant_until(time)
        if until == time or any(
            set(line) != {self._acting[name]} for name, line in self._input_lines.items()
        ):
            return 0
        return max((until - time) / self.period - 1e-6, 0)

    def _commanded(self, time: float) -> dict[str, float]:
        """The inputs and set points that the scenario, its loops and the outside ask for."""
        self._due = [change for change in self.scenario.changes if change.time <= time]
        self._hidden = None
        return self._upset({**self._nominal, **self._commands, **self.scenario.inputs(time)}) | self.overrides

    def _actuate(self, given: dict[str, float]) -> dict[str, float]:
        """Pass commands through the actuators' lags and dead times. Returns what the log shows."""
        for name, lag in self.scenario.lags.items():
            self._reached[name] += (given[name] - self._reached[name]) * -math.expm1(-self.period / lag)
        given |= self._reached
        self._acting = given.copy()
        self._hidden = None
        for each in self.system.inputs:
            if each.delay and (steps := round(each.delay / self.period)):
                line = self._input_lines.setdefault(each.name, deque([given[each.name]] * steps, steps))
                self._acting[each.name] = line[0]
                line.append(given[each.name])
        return given

    def _hold(self, u: Array, p: Array, periods: int) -> list[Array]:
        """Move on with constant u and p. Returns the state at the start of each period, in parts."""
        parts = []
        end = self._steps + periods
        while self._steps < end:
            if end - self._steps >= _SHORTEST_FOLDED_PERIODS:
                states = self._single_steps(self._x, u, p, end - self._steps)
                parts.append(states[:-1])
                self._x = states[-1]
                self._steps += len(states) - 1
            for _ in range(min(end - self._steps, _PERIODS_BEFORE_FOLDING_AGAIN)):
                parts.append(self._x)
                self._integrate(u, p, self.period)
                self._steps += 1
        return parts

    @cached_property
    def _single_steps(self) -> SingleSteps:
        return SingleSteps(self._integrator, self.period)

    def _advance(self, time: float) -> None:
        first = self._givens(time + 1e-6 * self.period)
        last = self._givens(time + (1 - 1e-6) * self.period)
        if first is last or _nearly_equal(first, last):
            self._integrate(*first, self.period)
            return
        dt = self.period / _SLICES_PER_PERIOD
        for piece in range(_SLICES_PER_PERIOD):
            self._integrate(*self._givens(time + (piece + 0.5) * dt), dt)

    def _integrate(self, u: Array, p: Array, dt: float) -> None:
        try:
            self._x = self._integrator.advance(self._x, u, p, dt)
        except DivergenceError as error:
            raise DivergenceError(f"the plant ran away at {self.time:g} s: {error}") from None

    def _givens(self, time: float) -> tuple[Array, Array]:
        """The inputs and parameters that really act at a time."""
        hidden = self.scenario.hidden(time, dict(zip(self.system.names, self._x.tolist(), strict=True)))
        if hidden != self._hidden:
            self._hidden = dict(hidden)
            actual = self._acting | self._upset(self._parameters | self._hidden)
            u = [(self._acting if name in self.overrides else actual)[name] for name in self._nominal]
            p = [actual[name] for name in self._parameters]
            self._u_and_p = np.array(u, dtype=float), np.array(p, dtype=float)
        return self._u_and_p

    def _upset(self, values: dict[str, float]) -> dict[str, float]:
        if not (self._due or self.upsets):
            return values
        values = dict(values)
        changes: list[Change | Upset] = [*self._due, *self.upsets.values()]
        for change in changes:
            if change.name in values:
                values[change.name] = values[change.name] * change.factor + change.shift
        return values


def _nearly_equal(first: Sequence[Array], last: Sequence[Array]) -> bool:
    before = np.concatenate(first)
    return bool((np.abs(np.concatenate(last) - before) <= 1e-7 * np.abs(before)).all())
