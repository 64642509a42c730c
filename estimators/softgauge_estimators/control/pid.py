"""PID in the ideal form: gain (e + integral(e) / reset_time + derivative_time de/dt), e = set point - y."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import PositiveFloat

from softgauge_estimators.control.base import Controller, LoopState, Move, clip
from softgauge_estimators.control.settings import ControllerSettings, Gain, TransferSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.loop import LinearProcess, Loop
from softgauge_estimators.identification.state_space import StateSpace, static
from softgauge_estimators.settings import Delay, Duration


class PidSettings(TransferSettings):
    gain: Gain
    """Output per unit of error. It has the sign of the process gain."""
    reset_time: Duration | None = None
    """Leave it out for no integral action."""
    derivative_time: Delay = 0.0
    derivative_on: Literal["measurement", "error"] = "measurement"
    derivative_filter: PositiveFloat = 10.0
    """The derivative is filtered over `derivative_time` divided by this."""
    anti_windup: Literal["freeze", "track"] = "freeze"
    """At a limit the integral stops, or it goes on following the limited output with the reset time."""


class Pid(Controller[PidSettings]):
    settings_type = PidSettings

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        settings = self.settings
        value = loop.values[self.placement.controlled]
        error = loop.setpoint - value
        watched = error if settings.derivative_on == "error" else -value
        derivative = 0.0
        if memory and settings.derivative_time:
            lag = settings.derivative_time / settings.derivative_filter
            change = settings.gain * settings.derivative_time * (watched - memory["watched"])
            derivative = (lag * memory["derivative"] + change) / (lag + loop.dt)
        direct = settings.gain * error + derivative
        remembered = {"watched": watched, "derivative": derivative}

        if settings.reset_time is None:
            bias = memory["bias"] if memory and loop.following else loop.actuator
            move = self.hand_over(memory and memory["offset"], bias + direct, loop, settings.transfer)
            return Move({**remembered, "bias": bias, "offset": move.memory}, move.output)

        tracking_time = settings.reset_time if settings.anti_windup == "track" else None
        growth = settings.gain * error / settings.reset_time
        move = integrate(memory, loop, direct, growth, low, high, tracking_time)
        return Move(move.memory | remembered, move.output)

    def linear_law(self) -> StateSpace:
        """From the set point and the value to the output. Its states are the integral and the filter."""
        settings = self.settings
        error = np.array([1.0, -1.0])
        watched = error if settings.derivative_on == "error" else np.array([0.0, -1.0])
        sharpness = settings.derivative_filter if settings.derivative_time else 0.0
        filter_rate = sharpness / (settings.derivative_time or 1.0)
        integral_rate = 1 / settings.reset_time if settings.reset_time else 0.0
        return StateSpace(
            np.diag([0.0, -filter_rate]),
            np.array([integral_rate * error, filter_rate * watched]),
            settings.gain * np.array([[1.0, -sharpness]]),
            settings.gain * np.array([error + sharpness * watched]),
        )

    def open_loop(self, process: StateSpace) -> StateSpace:
        """The loop gain on a process with one output, signed for negative feedback."""
        return process.then(static([[0.0], [-1.0]])).then(self.linear_law())

    def loops(self, process: LinearProcess, levels: Mapping[str, float]) -> list[Loop]:
        name = self.placement.controlled
        return [Loop(name, self.open_loop(process.to([name])), process)]


def integrate(
    memory: Any,
    loop: LoopState,
    direct: float,
    growth: float,
    low: float,
    high: float,
    tracking_time: float | None = None,
) -> Move:
    """`direct` plus an integral that gains `growth` a second, and takes up where the actuator really is."""
    if memory is None:
        integral = loop.actuator - direct
    else:
        integral = memory["integral"] + loop.actuator - memory["output" if loop.following else "wanted"]
    wanted = integral + direct
    output = clip(wanted, low, high)
    if tracking_time:
        growth += (output - wanted) / max(tracking_time, loop.dt)
    elif growth * (wanted - output) > 0:
        growth = 0.0
    return Move({"integral": integral + growth * loop.dt, "wanted": wanted, "output": output}, output)


class FeedforwardOnly(Controller[ControllerSettings]):
    """No feedback: the output moves only by its `feedforward` terms."""

    settings_type = ControllerSettings

    def prepare(self) -> None:
        if not self.settings.feedforward:
            raise InputError(f"{self.place}.feedforward: is required")

    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        bias = memory if memory is not None and loop.following else loop.actuator
        return Move(bias, bias)
