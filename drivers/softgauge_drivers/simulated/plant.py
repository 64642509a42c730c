"""A plant that runs endlessly, with the PLC that is wired to it."""

import asyncio
import logging
from array import array
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import floor, inf, isfinite, nan
from time import monotonic

from softgauge_drivers.simulated.wiring import remote_names, wire
from softgauge_estimators.errors import DivergenceError, InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.plants import load_plant
from softgauge_estimators.readings import Quality
from softgauge_estimators.simulation import Plant, Scenario, Upset

log = logging.getLogger(__name__)

REMEMBERED_STEPS = 10_000


@dataclass
class Remote:
    """A value that is written to the PLC, with the watchdog of docs/write-back.md."""

    value: float = 0.0
    quality: float = 0
    heartbeat: float = 0
    following: bool = False
    _seen: float = 0
    _changed_at: float = -inf

    def scan(self, time: float, patience: float) -> None:
        if self.heartbeat != self._seen:
            self._seen = self.heartbeat
            self._changed_at = time
        alive = time - self._changed_at <= patience
        self.following = alive and self.quality == Quality.GOOD.code and isfinite(self.value)


class SimulatedPlant:
    """Times are seconds of the plant's own time since it was built. Its instruments are always noisy."""

    def __init__(
        self,
        name: str,
        scenario: str | Scenario | None = None,
        *,
        seed: int = 0,
        speed: float = 1.0,
        plant: Plant | None = None,
    ) -> None:
        """`name` is that of a built-in plant, unless `plant` is given. The default scenario is the demo's.

        `speed` is plant seconds per real second.
        """
        if not 0 < speed < inf:
            raise InputError(f"the speed must be more than zero, not {speed}")
        self.name = name
        self.speed = speed
        self.plant = plant or load_plant(name)
        if not isinstance(scenario, Scenario):
            scenario = self.plant.scenario(scenario or self.plant.demo_scenario)
        self.scenario = replace(scenario, noisy=True)
        self.model = self.plant.build(**scenario.options)
        # The default model comes first, so that no scenario moves a register.
        self.channels = wire(self.plant.build(), self.model) if scenario.options else wire(self.model)
        self.remotes = {name: Remote() for name in remote_names(self.model)}
        self.settings: dict[str, float] = {}
        self.upsets: dict[str, Upset] = {}
        self.broken: set[str] = set()
        self.link_cut = False
        self.on_restart: list[Callable[[], None]] = []
        """Called when the plant has run away and been started again."""
        self.on_change: list[Callable[[], None]] = []
        """Called when the signals have changed."""
        self._seed = seed
        self._steps = 0
        self._start()
        self.period = self._simulator.period
        self._truths = deque([array("d", self._row.truth.values())], maxlen=REMEMBERED_STEPS)
        self._epoch: float | None = None

    @property
    def time(self) -> float:
        """Of the signals that the PLC holds now."""
        return self._steps * self.period

    def clock(self) -> float:
        """The time that `run` keeps up with. It moves smoothly, whereas `time` moves in steps."""
        return self.time if self._epoch is None else (monotonic() - self._epoch) * self.speed

    def signal(self, name: str) -> float:
        """The instrument's reading in the model's unit; NaN if its wire is broken."""
        return nan if name in self.broken else self._row.signals.get(name, nan)

    def truth(self, time: float | None = None) -> dict[str, float]:
        """The true values at the last step up to a time, or now. Empty if that is not remembered."""
        back = 0 if time is None else max(self._steps - floor(time / self.period + 1e-6), 0)
        if back >= len(self._truths):
            return {}
        return dict(zip(self._row.truth, self._truths[-1 - back], strict=True))

    def set(self, name: str, value: float | None) -> None:
        """Hold an input, set point or parameter at a value in the model's unit. None lets it go."""
        model = self._simulator.model
        declared = {**model.inputs, **model.parameters}
        if name not in declared:
            raise InputError(unknown("input or parameter", name, declared))
        if value is None:
            self.settings.pop(name, None)
            return
        low, high = declared[name].bounds
        if not (isfinite(value) and low <= value <= high):
            raise InputError(f"{name} must be a finite number from {low:g} to {high:g}, not {value:g}")
        self.settings[name] = value

    def upset(self, label: str, active: bool = True) -> None:
        """Start or end one of the plant's own upsets."""
        offered = {upset.label: upset for upset in self.plant.upsets}
        if label not in offered:
            raise InputError(unknown("upset", label, offered))
        if active:
            self.upsets[label] = offered[label]
        else:
            self.upsets.pop(label, None)

    def break_wire(self, signal: str, broken: bool = True) -> None:
        if signal not in self.channels:
            raise InputError(unknown("signal", signal, self.channels))
        self.broken = self.broken | {signal} if broken else self.broken - {signal}
        _call(self.on_change)

    def cut_link(self, cut: bool = True) -> None:
        """The plant and its PLC carry on, but no client reaches them."""
        self.link_cut = cut
        _call(self.on_change)

    def step(self) -> None:
        self._steps += 1
        listeners = self.on_change
        try:
            self._apply_changes()
            self._row = self._simulator.step()
        except DivergenceError as error:
            log.warning("the simulated %s starts again: %s", self.name, error)
            self.settings = {}
            self.upsets = {}
            self.scenario = replace(self.scenario, changes=())
            listeners = [*self.on_change, *self.on_restart]
            self._start()
        self._truths.append(array("d", self._row.truth.values()))
        _call(listeners)

    async def catch_up(self, time: float) -> None:
        while self.time + self.period <= time + 1e-6 * self.period:
            self.step()
            await asyncio.sleep(0)

    async def run(self) -> None:
        """Keep up with real time, times the speed, until cancelled."""
        self._epoch = monotonic() - self.time / self.speed
        try:
            while True:
                await asyncio.sleep((self.time + self.period - self.clock()) / self.speed)
                await self.catch_up(self.clock())
        finally:
            self._epoch = None

    def _start(self) -> None:
        self._simulator = self.plant.simulator(self.scenario, self._seed + self._steps, endless=True)
        self._row = self._simulator.step()

    def _apply_changes(self) -> None:
        simulator = self._simulator
        parameters = self._simulator.model.parameters
        simulator.overrides = {name: value for name, value in self.settings.items() if name not in parameters}
        held = {
            name: Upset(name, name, 0.0, value) for name, value in self.settings.items() if name in parameters
        }
        simulator.upsets = held | self.upsets
        for name, remote in self.remotes.items():
            remote.scan(self.time, patience=max(5 * self.period, self.speed))
            if remote.following and (declared := self.model.inputs.get(name)):
                low, high = declared.span or declared.bounds
                simulator.overrides[name] = min(max(remote.value, low), high)


def _call(listeners: list[Callable[[], None]]) -> None:
    for listener in listeners:
        listener()
