"""The interface of a controller, and what all of them share: limits, feedforward and holding."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from math import exp, inf, isfinite
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from softgauge_estimators.control.feedforward import compensate
from softgauge_estimators.control.settings import ControllerSettings
from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.loop import LinearProcess, Loop

if TYPE_CHECKING:
    from softgauge_estimators.model.language import Model

UNLIMITED = (-inf, inf)


class NoLinearLawError(InputError):
    """A controller has no margins to give."""


class LoopContext(NamedTuple):
    """Where a controller sits."""

    controlled: str
    manipulated: str
    period: float
    limits: tuple[float, float] = UNLIMITED
    """Of the actuator. They apply where the settings give none."""
    model: "Model | None" = None


class LoopState(NamedTuple):
    """What a controller is told at each step."""

    dt: float
    setpoint: float
    actuator: float
    """Where the actuator has stood since the last step. Every move starts from here, which is what makes
    a start bumpless and keeps a controller that nobody follows from winding up."""
    values: Mapping[str, float]
    """Measured or estimated, by name: at least those in the controller's `reads`."""
    following: bool = True
    """False while something else moves the actuator."""
    setpoint_rate: float = 0.0
    preview: Callable[[float], float] | None = None
    """The set point so many seconds from now, where that is known."""


class Move(NamedTuple):
    """What a controller returns at each step."""

    memory: Any
    output: float
    held: bool = False
    """It had nothing to go on, so `output` is where the actuator already was."""


SettingsT = TypeVar("SettingsT", bound=ControllerSettings)


class Controller(ABC, Generic[SettingsT]):
    """Pure: whatever it remembers is in `memory`, plain JSON data that it never changes in place."""

    settings_type: ClassVar[type[ControllerSettings]]

    def __init__(self, settings: SettingsT, placement: LoopContext, place: str = "controller") -> None:
        self.settings = settings
        self.placement = placement
        self.place = place
        self.limits = settings.limits or placement.limits
        self.reads = {placement.controlled, *settings.feedforward}
        self.prepare()

    def prepare(self) -> None:
        """Do the design, and add to `reads`."""

    @abstractmethod
    def law(self, memory: Any, loop: LoopState, low: float, high: float) -> Move:
        """The feedback part of the output. It is cut to `low`..`high`, so do not wind up beyond them."""

    def fed_back(self) -> list[str]:
        """The variables whose answers to the manipulated input `loops` needs."""
        return [self.placement.controlled]

    def loops(self, process: LinearProcess, levels: Mapping[str, float]) -> list[Loop]:
        """Its feedback loops near the values `levels`, innermost first, without limits and feedforward."""
        raise NoLinearLawError(f"{self.place}: this kind has no fixed linear law, so judge it with simulate")

    def kept(self, memory: Any) -> Any:
        """The part of the law's memory that is still true after a hold."""
        return None

    def hold(self, memory: Any) -> Any:
        """The memory after a step without a move. The next step is a bumpless start."""
        return memory and {"law": self.kept(memory["law"]), "terms": {}, "added": 0.0}

    def step(self, memory: Any, loop: LoopState) -> Move:
        """`memory` is None at the start. If a number it needs is missing, the actuator stays where it is."""
        if not all(
            map(isfinite, (loop.setpoint, loop.actuator, *(loop.values[name] for name in self.reads)))
        ):
            return Move(self.hold(memory), loop.actuator, held=True)
        memory = memory or {"law": None, "terms": {}, "added": 0.0}
        terms = {}
        added = 0.0
        for name, term in self.settings.feedforward.items():
            before = memory["terms"].get(name)
            terms[name], amount = compensate(term, before, loop.values[name], loop.dt, self.placement.period)
            added += amount
        reach = (self.settings.max_rate or inf) * loop.dt
        low, high = clip(loop.actuator - reach, *self.limits), clip(loop.actuator + reach, *self.limits)
        feedback = loop._replace(actuator=loop.actuator - memory["added"])
        move = self.law(memory["law"], feedback, low - added, high - added)
        if not isfinite(move.output):
            return Move(self.hold(memory), loop.actuator, held=True)
        return Move(
            {"law": move.memory, "terms": terms, "added": added}, clip(move.output + added, low, high)
        )

    def hand_over(self, memory: Any, wanted: float, loop: LoopState, transfer: float | None) -> Move:
        """For a law with no integral to absorb a bump: start at the actuator and fade over to `wanted`."""
        transfer = 10 * self.placement.period if transfer is None else transfer
        if not transfer:
            return Move(0.0, wanted)
        offset = memory if memory is not None and loop.following else loop.actuator - wanted
        if memory is not None:
            offset *= exp(-loop.dt / transfer)
        return Move(offset, wanted + offset)


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
