"""The health of a link and of each device on it, and how a device's tags are divided into requests."""

from dataclasses import dataclass, field
from math import inf
from time import monotonic

from softgauge_drivers.modbus.blocks import ReadBlock, merge
from softgauge_drivers.modbus.framing import LONGEST_BACK_OFF_SECONDS
from softgauge_drivers.modbus.points import Point
from softgauge_drivers.modbus.settings import ModbusSettings
from softgauge_drivers.modbus.writing import FunctionChoice

FIRST_MERGE_SECONDS = 5.0
_LONGEST_MERGE_SECONDS = 600.0
_REPLY_TIME_DECAY = 0.999  # for each reply, so that one slow spell is forgotten in the end


@dataclass(slots=True)
class Health:
    """What is wrong, if anything, and when to try again."""

    problem: str | None = None
    failures: int = 0
    retry_at: float = 0.0

    def failed(self, problem: str, shortest_wait: float) -> None:
        back_off = shortest_wait * (2 ** min(self.failures, 16) - 1)
        self.problem = problem
        self.failures += 1
        self.retry_at = monotonic() + min(back_off, LONGEST_BACK_OFF_SECONDS)

    def recovered(self) -> None:
        self.problem = None
        self.failures = 0
        self.retry_at = 0.0

    @property
    def resting(self) -> bool:
        return monotonic() < self.retry_at


@dataclass(slots=True)
class Device(Health):
    id: int = 0
    points: list[Point] = field(default_factory=list)
    blocks: list[ReadBlock] = field(default_factory=list)
    losses: int = 0
    """Requests in a row that it has missed although it answered them the time before."""
    drops_requests: bool = False
    """It has lost a request, and has sent no late reply since."""
    slowest_reply_seconds: float = 0.0
    unanswered_write: str | None = None
    """Why the last write failed, until the device answers again."""
    register_writes: FunctionChoice = field(default_factory=lambda: FunctionChoice(16, 6))
    coil_writes: FunctionChoice = field(default_factory=lambda: FunctionChoice(5, 15))
    merge_at: float = 0.0
    merge_seconds: float = FIRST_MERGE_SECONDS

    def merge_if_due(self, settings: ModbusSettings) -> None:
        if monotonic() >= self.merge_at:
            self.blocks = merge(self.points, settings.max_registers, settings.max_gap)
            self.merge_at = inf

    def split(self, block: ReadBlock) -> list[ReadBlock]:
        """Put a block's halves in its place, if it has any. They are merged again at growing intervals."""
        if halves := block.halves():
            position = self.blocks.index(block)
            self.blocks[position : position + 1] = halves
            if self.merge_at == inf:
                self.merge_at = monotonic() + self.merge_seconds
                self.merge_seconds = min(2 * self.merge_seconds, _LONGEST_MERGE_SECONDS)
        return halves

    def note_reply(self, block: ReadBlock) -> None:
        for point in block.points:
            point.is_answered = True
        self.losses = 0
        self.unanswered_write = None
        self.recovered()

    def note_reply_time(self, seconds: float) -> None:
        self.slowest_reply_seconds = max(seconds, _REPLY_TIME_DECAY * self.slowest_reply_seconds)

    def survives_miss(self, block: ReadBlock) -> bool:
        """Note a request without a usable reply. False if that shows the whole device to be away."""
        is_loss = any(point.is_answered for point in block.points)
        for point in block.points:
            point.is_answered = False
        self.losses += is_loss
        self.drops_requests |= is_loss
        return self.losses < 2 if is_loss else any(point.is_answered for point in self.points)

    def note_whole_poll(self) -> None:
        if self.merge_at == inf:
            self.merge_seconds = FIRST_MERGE_SECONDS
