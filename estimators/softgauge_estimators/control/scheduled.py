"""Gain scheduling: one PID or DMC for each zone of operation.

Every zone's controller follows the actuator all the time, and the output is a weighted mean of theirs.
For PIs that is the velocity form with filtered gains, so a change of zone cannot bump.
"""

from bisect import bisect
from collections.abc import Mapping
from itertools import pairwise
from math import exp
from typing import Any

from pydantic import Field, NonNegativeFloat

from softgauge_estimators.control import build_controller
from softgauge_estimators.control.base import Controller, LoopState, Move, clip
from softgauge_estimators.control.settings import ControllerSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.loop import LinearProcess, Loop
from softgauge_estimators.settings import Delay


class ScheduledSettings(ControllerSettings):
    zones: list[dict[str, Any]] = Field(min_length=2)
    """A `pid` or `dmc` table for each zone, the lowest first."""
    boundaries: list[float]
    """The values of `by` between the zones, rising."""
    by: str | None = None
    """The variable that picks the zone. The default is the controlled one."""
    hysteresis: NonNegativeFloat = 0.0
    """How far past a boundary it has to go, each way."""
    smoothing: Delay = 0.0
    """The time constant with which one zone takes over from another."""


class Scheduled(Controller[ScheduledSettings]):
    settings_type = ScheduledSettings

    def prepare(self) -> None:
        zones = self.settings.zones
        boundaries = self.settings.boundaries
        if len(boundaries) != len(zones) - 1 or any(a >= b for a, b in pairwise(boundaries)):
            raise InputError(f"{self.place}.boundaries: {len(zones)} zones need {len(zones) - 1}, rising")
        self.zones = []
        for index, table in enumerate(zones):
            place = f"{self.place}.zones.{index}"
            if table.get("kind", "pid") not in ("pid", "dmc"):
                raise InputError(f'{place}.kind: a zone is "pid" or "dmc"')
            if shared := sorted(table.keys() & ControllerSettings.model_fields.keys()):
                raise InputError(f"{place}.{shared[0]}: holds for all zones, so it belongs in {self.place}")
            self.zones.append(build_controller(table, self.placement, place))
        self.by = self.settings.by or self.placement.controlled
        self.reads = self.reads.union([self.by], *(zone.reads for zone in self.zones))

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        settings = self.settings
        level = loop.values[self.by]
        if memory is None:
            blank = [None] * len(self.zones)
            active = bisect(settings.boundaries, level)
            share = 1.0
            memory = {"weights": [0.0] * len(blank), "zones": blank}
        else:
            lowest, highest = (
                bisect(settings.boundaries, level + way * settings.hysteresis) for way in (-1, 1)
            )
            active = int(clip(memory["active"], lowest, highest))
            share = 1 - exp(-loop.dt / settings.smoothing) if settings.smoothing else 1.0
        weights = [old + share * ((index == active) - old) for index, old in enumerate(memory["weights"])]
        moves = [
            zone.law(own, loop, low, high) for zone, own in zip(self.zones, memory["zones"], strict=True)
        ]
        output = sum(weight * move.output for weight, move in zip(weights, moves, strict=True))
        return Move({"active": active, "weights": weights, "zones": [move.memory for move in moves]}, output)

    def loops(self, process: LinearProcess, levels: Mapping[str, float]) -> list[Loop]:
        """Those of the zone that the operating point is in."""
        if self.by not in levels:
            raise InputError(f"{self.place}.by: the value of {self.by} is not known here")
        return self.zones[bisect(self.settings.boundaries, levels[self.by])].loops(process, levels)
