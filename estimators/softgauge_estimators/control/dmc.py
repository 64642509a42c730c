"""Dynamic matrix control: predict from step responses, plan some moves, and make the first.

The moves minimise |set point - prediction|^2 + move_weight |moves|^2. What the model does not explain of the
present value is taken to last, which gives integral action.
"""

from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat
from scipy.linalg import toeplitz

from softgauge_estimators.control.base import Controller, LoopState, Move
from softgauge_estimators.control.settings import ControllerSettings, Gain
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.process import Process
from softgauge_estimators.settings import Delay, Duration, Settings

LONGEST_RESPONSE_INTERVALS = 5000


class StepResponse(Settings):
    """First order with dead time, as `softgauge identify` reports it."""

    gain: Gain
    time_constant: Duration
    dead_time: Delay = 0.0

    def sampled(self, interval: float, count: int) -> NDArray[np.float64]:
        """The response to a unit step after 1, 2, ... `count` intervals."""
        process = Process(self.gain, self.time_constant, self.dead_time)
        return process.step_response(interval * np.arange(1.0, count + 1))


class DmcSettings(ControllerSettings):
    process: StepResponse
    """How the controlled variable answers the manipulated one."""
    disturbances: dict[str, StepResponse] = Field(default_factory=dict)
    """How it answers each measured or estimated disturbance."""
    interval: Duration | None = None
    """Time between moves, rounded to whole periods. The default is a sixth of the time constant."""
    horizon: int | None = Field(default=None, ge=1, le=1000)
    """Intervals predicted. The default covers the dead time and four time constants."""
    moves: int = Field(default=10, ge=1, le=100)
    """Moves planned."""
    move_weight: PositiveFloat | None = None
    """The cost of a squared move beside a squared error. The default is 3.5 times the gain squared."""
    preview: bool = False
    """Act on set-point changes before they come, where they are known."""


class Dmc(Controller[DmcSettings]):
    settings_type = DmcSettings

    def prepare(self) -> None:
        settings = self.settings
        process = self.settings.process
        period = self.placement.period
        self.every = max(round((settings.interval or process.time_constant / 6) / period), 1)
        self.interval = self.every * period
        self.horizon = settings.horizon or ceil(
            (process.dead_time + 4 * process.time_constant) / self.interval
        )
        if self.horizon * self.interval <= process.dead_time:
            raise InputError(f"{self.place}.horizon: ends within the dead time, so no move would show in it")
        causes = [process, *settings.disturbances.values()]
        settled = max(cause.dead_time + 10 * cause.time_constant for cause in causes)
        length = max(ceil(settled / self.interval), self.horizon + 1)
        if length > LONGEST_RESPONSE_INTERVALS:
            raise InputError(f"{self.place}.interval: too short for a response that lasts {settled:g} s")
        self.responses = np.array([cause.sampled(self.interval, length) for cause in causes])
        moves = min(settings.moves, self.horizon)
        dynamic = toeplitz(self.responses[0, : self.horizon], np.zeros(moves))
        weight = settings.move_weight or 3.5 * process.gain**2
        self.first_move = np.linalg.solve(dynamic.T @ dynamic + weight * np.eye(moves), dynamic.T)[0]
        self.reads |= set(settings.disturbances)

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        if memory and memory["wait"]:
            target = memory["target"] if loop.following else loop.actuator + memory["move"]
            return Move({**memory, "wait": memory["wait"] - 1, "target": target}, target)
        causes = [loop.actuator, *(loop.values[name] for name in self.settings.disturbances)]
        # `free_response` is the model's output now and at each interval ahead, if nothing moves again.
        free_response = np.zeros(self.responses.shape[1])
        move = 0.0
        if memory:
            made, *disturbed = np.subtract(causes, memory["causes"])
            free_response = np.append(memory["course"][1:], memory["course"][-1]) + made * self.responses[0]
            free_response[1:] += disturbed @ self.responses[1:, :-1]
            prediction = (
                loop.values[self.placement.controlled]
                + free_response[1 : self.horizon + 1]
                - free_response[0]
            )
            move = float(self.first_move @ (self._setpoints(loop) - prediction))
        target = loop.actuator + move
        remembered = {"course": free_response.tolist(), "causes": causes, "move": move, "target": target}
        return Move({**remembered, "wait": self.every - 1}, target)

    def _setpoints(self, loop: LoopState) -> NDArray[np.float64]:
        if self.settings.preview and loop.preview:
            return np.array([loop.preview(self.interval * (ahead + 1)) for ahead in range(self.horizon)])
        return np.full(self.horizon, loop.setpoint)
