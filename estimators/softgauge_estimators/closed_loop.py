"""A simulated plant under the user's controllers and changes."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from softgauge_estimators.control import LoopState
from softgauge_estimators.control.changes import Change, changed
from softgauge_estimators.control.connection import Connection, variables_of
from softgauge_estimators.errors import DivergenceError, InputError
from softgauge_estimators.model.language import Model
from softgauge_estimators.readings import Frame, Quality
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.simulation import Block, Row, Scenario, Simulator

_BLOCK_ROWS = 500


class ClosedLoop:
    """One controller in a trial, and its record."""

    def __init__(
        self, name: str, connection: Connection, scenario: Scenario, changes: Sequence[Change]
    ) -> None:
        self.name = name
        self.connection = connection
        self._scenario = scenario
        self._changes = changes
        self.controlled = connection.controlled.name
        self.manipulated = connection.manipulated.name
        self.setpoints: list[float] = []
        self.values: list[float] = []
        """The true ones."""
        self.seen: list[float] = []
        """What the controller took them for."""
        self.outputs: list[float] = []
        self.held_steps = 0
        self._memory: Any = None

    def move(self, row: Row, values: Mapping[str, float], usable: bool) -> float:
        controller = self.connection.controller
        period = self.connection.controller.placement.period
        actuator = self.outputs[-1] if self.outputs else row.truth[self.manipulated]
        self.values.append(row.truth[self.controlled])
        self.seen.append(values[self.controlled])
        self.setpoints.append(self._setpoint(row, 0.0))
        state = LoopState(
            period, self.setpoints[-1], actuator, values, preview=lambda ahead: self._setpoint(row, ahead)
        )
        self._memory, output, held = (
            controller.step(self._memory, state)
            if usable
            else (controller.hold(self._memory), actuator, True)
        )
        self.held_steps += held
        self.outputs.append(output)
        return output

    def _setpoint(self, row: Row, ahead: float) -> float:
        """The table's number, or else the scenario's signal, or else where the plant started."""
        given = self.connection.setpoint
        time = row.time + ahead
        if not isinstance(given, float):
            signal = given or f"{self.controlled}_setpoint"
            given = row.signals.get(signal, self.values[0])
            if ahead and signal in (planned := self._scenario.inputs(time)):
                given = changed(planned[signal], [signal], time, self._changes)
        return changed(given, ("setpoint", f"{self.name}.setpoint"), time, self._changes)


class Trial:
    """Each controller takes its input over from the scenario, whose other loops go on.

    `sensor` builds the estimator, if a controller needs one. Without it they are given the true values.
    `wired` names the measurements that they may read; by default all.
    """

    def __init__(
        self,
        truth: Model,
        scenario: Scenario,
        connections: Mapping[str, Connection],
        changes: Sequence[Change] = (),
        sensor: Callable[[], Sensor] | None = None,
        seed: int = 0,
        wired: Collection[str] | None = None,
    ) -> None:
        self.scenario = scenario
        self._changes = sorted(changes, key=lambda change: change.time)
        self.loops = [ClosedLoop(name, each, scenario, self._changes) for name, each in connections.items()]
        self._taken = {loop.manipulated for loop in self.loops}
        if len(self._taken) < len(self.loops):
            raise InputError(f"{', '.join(connections)} cannot run together: two of them move the same input")
        for loop in self.loops:
            needed = {loop.controlled} if sensor else loop.connection.controller.reads
            if absent := (needed - variables_of(truth).keys()) | ({loop.manipulated} - truth.inputs.keys()):
                raise InputError(f"{loop.name}: the simulated process does not offer it {min(absent)}")
        self._measured = {*truth.inputs, *(truth.measurements if wired is None else wired)}
        self._sensor = sensor() if sensor and any(map(self._needs_estimates, self.loops)) else None
        if self.loops:
            self._own_loop = scenario.loop(truth) if scenario.loop else None
            scenario = replace(scenario, inputs=self._inputs, loop=lambda _: self._control)
        self._simulator = Simulator(truth, replace(scenario, changes=self._changes), seed)
        self.period = self._simulator.period
        self.added_signals = {f"{loop.controlled}_setpoint": loop.setpoints for loop in self.loops}
        estimating = filter(self._needs_estimates, self.loops)
        self.added_signals |= {f"estimated_{loop.controlled}": loop.seen for loop in estimating}
        self.events: list[int] = []
        """The steps at which a set point or a disturbance began to change, the start included."""

    def blocks(self) -> Iterator[Block]:
        if not self.loops:
            yield from self._simulator.blocks()
            return
        pending: list[Row] = []
        try:
            for row in self.run():
                pending.append(row)
                if len(pending) == _BLOCK_ROWS:
                    yield Block.of(pending)
                    pending = []
        except DivergenceError:
            if pending:  # the rows before a runaway show how it came about
                yield Block.of(pending)
            raise
        if pending:
            yield Block.of(pending)

    def run(self) -> Iterator[Row]:
        before = None
        was_moving = False
        for step, row in enumerate(self._simulator.run()):
            if self.loops:
                due = [change for change in self._changes if change.time <= row.time]
                now = due, self._inputs(row.time), self.scenario.hidden(row.time, row.truth)
                if now != before and not was_moving:
                    self.events.append(step)
                was_moving = now != before
                before = now
            row.signals.update({name: record[-1] for name, record in self.added_signals.items()})
            yield row

    def _inputs(self, time: float) -> Mapping[str, float]:
        given = self.scenario.inputs(time)
        return {name: given[name] for name in given if name not in self._taken or time == 0}

    def _needs_estimates(self, loop: ClosedLoop) -> bool:
        readable = self._measured if loop.connection.settings.feedback == "measured" else set()
        return not loop.connection.controller.reads <= readable

    def _control(self, row: Row) -> Mapping[str, float]:
        commands = dict(self._own_loop(row)) if self._own_loop else {}
        estimates = {name: row.truth[name] for name in row.truth if name not in self._simulator.model.inputs}
        good = True
        if self._sensor:
            result = self._sensor.step(Frame(row.time, row.signals))
            estimates = {
                each.name: value for each, value in zip(result.variables, result.values, strict=True)
            }
            good = result.quality is Quality.GOOD
        for loop in self.loops:
            values = loop.connection.values(estimates, {name: row.signals[name] for name in self._measured})
            commands[loop.manipulated] = loop.move(row, values, good or not self._needs_estimates(loop))
        return commands
