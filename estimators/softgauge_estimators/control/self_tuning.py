"""A PI that fits the process after each set-point change and then moves its settings towards the IMC rule."""

from math import exp
from typing import Any

from pydantic import Field, PositiveFloat

from softgauge_estimators.control.base import Controller, Loop, Move, clip
from softgauge_estimators.control.dmc import StepResponse
from softgauge_estimators.control.settings import ControllerSettings, Delay, Gain
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.recursive import RecursiveFit
from softgauge_estimators.settings import Duration


class SelfTuningSettings(ControllerSettings):
    gain: Gain
    reset_time: Duration
    """With `gain`, the PI to start from."""
    process: StepResponse
    """A first guess of the process. Its dead time and the sign of its gain are taken as known."""
    closed_loop_time: Duration
    """The time constant that the loop should get."""
    excitation: PositiveFloat
    """The smallest set-point change to learn from."""
    forgetting: float = Field(default=0.995, gt=0.5, le=1)
    smoothing: Delay = 0.0
    """The time constant of a filter on the signals that are fitted. Set it if they are noisy."""
    adaptation: float = Field(default=0.02, gt=0, le=1)
    """The share of the way to the new settings that is gone at each step."""
    max_factor: float = Field(default=10.0, ge=1)
    """The gain and the reset time stay within this factor of those to start from."""


class SelfTuning(Controller[SelfTuningSettings]):
    settings_type = SelfTuningSettings

    def prepare(self) -> None:
        settings, process, period = self.settings, self.settings.process, self.wiring.period
        if settings.gain * process.gain < 0:
            raise InputError(f"{self.place}.gain: must have the sign of process.gain, or the loop runs away")
        pole = exp(-period / process.time_constant)
        self.fit = RecursiveFit(
            period,
            delay=round(process.dead_time / period),
            threshold=settings.excitation,
            forgetting=settings.forgetting,
            smoothing=settings.smoothing,
            guess=(-pole, process.gain * (1 - pole)),
            covariance=100.0,
            scales=(settings.excitation, settings.excitation / abs(process.gain)),
        )

    def kept(self, memory: Any) -> Any:
        return memory and {**memory, "fit": self.fit.interrupted(memory["fit"]), "error": None}

    def law(self, memory: Any, loop: Loop, low: float, high: float) -> Move:
        settings, value = self.settings, loop.values[self.wiring.controlled]
        memory = memory or {
            "fit": None,
            "gain": settings.gain,
            "reset_time": settings.reset_time,
            "error": None,
        }
        # A set point that nobody acts on excites nothing.
        before = memory["fit"] if loop.following else self.fit.interrupted(memory["fit"])
        fit = self.fit.update(before, loop.actuator, value, loop.setpoint)
        gain, reset_time = memory["gain"], memory["reset_time"]
        process_gain, lag = self.fit.process(fit)
        if fit["samples"] and not fit["open"] and process_gain * settings.gain > 0:
            wanted = lag / (process_gain * (settings.closed_loop_time + settings.process.dead_time))
            gain += settings.adaptation * (self._near(wanted, settings.gain) - gain)
            reset_time += settings.adaptation * (self._near(lag, settings.reset_time) - reset_time)
        error, move = loop.setpoint - value, 0.0
        if memory["error"] is not None:
            move = gain * (error - memory["error"] + error * loop.dt / reset_time)
        return Move(
            {"fit": fit, "gain": gain, "reset_time": reset_time, "error": error}, loop.actuator + move
        )

    def _near(self, wanted: float, start: float) -> float:
        return start * clip(wanted / start, 1 / self.settings.max_factor, self.settings.max_factor)
