"""A PI that fits the process after each set-point change and then moves its settings towards the IMC rule."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from softgauge_estimators.control.base import Controller, LoopState, Move, clip
from softgauge_estimators.control.pid import Pid, PidSettings
from softgauge_estimators.control.settings import ControllerSettings, Gain
from softgauge_estimators.identification.loop import LinearProcess, Loop
from softgauge_estimators.identification.recursive import RecursiveFit, RecursiveSettings
from softgauge_estimators.settings import Delay, Duration


class SelfTuningSettings(ControllerSettings, RecursiveSettings):
    gain: Gain
    reset_time: Duration
    """With `gain`, the PI to start from. The sign of the gain never changes."""
    closed_loop_time: Duration
    """The time constant that the loop should get."""
    dead_time: Delay = 0.0
    """Of the process. It is not fitted."""
    adaptation: float = Field(default=0.02, gt=0, le=1)
    """The share of the way to the new settings that is gone at each step."""
    max_factor: float = Field(default=10.0, ge=1)
    """The gain and the reset time stay within this factor of those to start from."""


class SelfTuning(Controller[SelfTuningSettings]):
    settings_type = SelfTuningSettings

    def prepare(self) -> None:
        settings = self.settings
        self.fit = RecursiveFit(
            settings, self.placement.period, settings.closed_loop_time, settings.dead_time
        )

    def kept(self, memory: Any) -> Any:
        return memory and {**memory, "fit": self.fit.interrupted(memory["fit"]), "error": None}

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        settings = self.settings
        value = loop.values[self.placement.controlled]
        memory = memory or {
            "fit": None,
            "gain": settings.gain,
            "reset_time": settings.reset_time,
            "error": None,
        }
        # A set point that nobody acts on excites nothing.
        before = memory["fit"] if loop.following else self.fit.interrupted(memory["fit"])
        fit = self.fit.update(before, loop.actuator, value, loop.setpoint)
        gain = memory["gain"]
        reset_time = memory["reset_time"]
        process_gain, lag = self.fit.process(fit)
        if not fit["open"] and process_gain * settings.gain > 0 and self.fit.trusted(fit):
            wanted = lag / (process_gain * (settings.closed_loop_time + settings.dead_time))
            gain += settings.adaptation * (self._near(wanted, settings.gain) - gain)
            reset_time += settings.adaptation * (self._near(lag, settings.reset_time) - reset_time)
        error = loop.setpoint - value
        move = 0.0
        if memory["error"] is not None:
            move = gain * (error - memory["error"] + error * loop.dt / reset_time)
        return Move(
            {"fit": fit, "gain": gain, "reset_time": reset_time, "error": error}, loop.actuator + move
        )

    def loops(self, process: LinearProcess, levels: Mapping[str, float]) -> list[Loop]:
        """With the settings that it starts from."""
        start = PidSettings(gain=self.settings.gain, reset_time=self.settings.reset_time)
        return Pid(start, self.placement).loops(process, levels)

    def _near(self, wanted: float, start: float) -> float:
        return start * clip(wanted / start, 1 / self.settings.max_factor, self.settings.max_factor)
