"""Two PIDs: the outer one moves the set point of an inner one, which moves the actuator."""

from collections.abc import Mapping
from typing import Any

from softgauge_estimators.control.base import UNLIMITED, Controller, LoopState, Move, clip
from softgauge_estimators.control.pid import Pid, PidSettings
from softgauge_estimators.control.settings import Limits
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.loop import LinearProcess, Loop


class InnerSettings(PidSettings):
    controlled: str
    """The variable of the inner loop. `limits` in this table are those of its set point."""


class CascadeSettings(PidSettings):
    """The PID keys are the outer loop's; its gain is in units of the inner variable per unit of error."""

    inner: InnerSettings


class Cascade(Controller[CascadeSettings]):
    settings_type = CascadeSettings

    def prepare(self) -> None:
        inner = self.settings.inner
        if inner.feedforward or inner.max_rate:
            raise InputError(
                f"{self.place}.inner: feedforward and max_rate belong in the table above this one"
            )
        self.outer = Pid(self.settings, self.placement)
        self.inner = Pid(inner, self.placement._replace(controlled=inner.controlled))
        self.setpoint_limits: Limits = inner.limits or UNLIMITED
        self.reads.add(inner.controlled)

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        setpoint = loop.values[self.settings.inner.controlled]
        floor, ceiling = self.setpoint_limits
        if memory and loop.following:
            setpoint = memory["setpoint"]
            # While the actuator is at a limit, the outer loop may not ask for more in that direction.
            blocked = memory["at_limit"] * self.settings.inner.gain
            floor, ceiling = setpoint if blocked < 0 else floor, setpoint if blocked > 0 else ceiling
        outer = self.outer.law(memory and memory["outer"], loop._replace(actuator=setpoint), floor, ceiling)
        setpoint = clip(outer.output, floor, ceiling)
        inner = self.inner.law(memory and memory["inner"], loop._replace(setpoint=setpoint), low, high)
        at_limit = int(inner.output >= high) - int(inner.output <= low)
        remembered = {
            "outer": outer.memory,
            "inner": inner.memory,
            "setpoint": setpoint,
            "at_limit": at_limit,
        }
        return Move(remembered, inner.output)

    def fed_back(self) -> list[str]:
        return [self.settings.inner.controlled, self.placement.controlled]

    def loops(self, process: LinearProcess, levels: Mapping[str, float]) -> list[Loop]:
        """The inner loop alone, and then the outer one with the inner one closed."""
        inner_name, outer_name = self.fed_back()
        both = process.to([inner_name, outer_name])
        from_inner_setpoint = self.inner.linear_law().then(both).fed_back(output=0, into=1).outputs([1])
        return [
            Loop(f"{inner_name}, inner", self.inner.open_loop(both.outputs([0])), process),
            Loop(f"{outer_name}, outer", self.outer.open_loop(from_inner_setpoint), process),
        ]
