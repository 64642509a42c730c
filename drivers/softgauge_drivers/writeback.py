"""Writing a sensor's estimates to a PLC, over any protocol.

The order of the writes is the safety argument: a quality tag falls before its values are touched and rises
only after they have all arrived, and the heartbeat moves last, only if the tags then tell the truth.
"""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from time import monotonic
from typing import Any

from softgauge_drivers.cards import Card
from softgauge_drivers.source import Source, WriteError
from softgauge_drivers.stall import stall_limit
from softgauge_drivers.write_targets import Target, read_targets
from softgauge_estimators.readings import Quality, worst
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable

log = logging.getLogger(__name__)

HEARTBEAT_TOP = 32767  # fits every integer type of 16 bits or more


class WriteBack:
    """The write-back of one sensor. `submit` never waits; `run` writes the newest result."""

    def __init__(
        self,
        sensor: str,
        tables: Mapping[str, Any],
        variables: Sequence[Variable],
        sources: Mapping[str, Source[Any, Any]],
        cards: Mapping[str, Card] | None = None,
    ) -> None:
        """`tables` is `[sensors.NAME.write]`. Raises one `InputError` with a line for each problem."""
        self.sensor = sensor
        self.targets = read_targets(sensor, tables, variables, sources, cards)
        self.failures = 0
        """How many writes have failed since the start."""
        self._values = [target for target in self.targets if target.kind in ("value", "sd")]
        self._qualities = [target for target in self.targets if target.kind == "quality"]
        self._heartbeats = [target for target in self.targets if target.kind == "heartbeat"]
        self._shown: dict[Target, Quality] = {}
        self._beats = 0
        self._newest: Result | None = None
        self._submitted_at = 0.0
        self._news = asyncio.Event()

    def submit(self, result: Result) -> None:
        self._newest = result
        self._submitted_at = monotonic()
        self._news.set()

    async def run(self, period: float) -> None:
        """Write until cancelled, then mark everything bad: cancel and await this before the sources.

        `period` is the real time between results. When the sensor stalls, the quality goes bad.
        """
        limit = stall_limit(period)
        since = monotonic()
        try:
            while True:
                try:
                    async with asyncio.timeout(since + limit - monotonic()):
                        await self._news.wait()
                except TimeoutError:
                    await self._withdraw()
                    since = monotonic()
                else:
                    self._news.clear()
                    since = self._submitted_at  # slow writes make a result no younger
                    assert self._newest is not None
                    await self.write(self._newest)
        finally:
            await self._withdraw()

    async def write(self, result: Result) -> None:
        """One round of writes."""
        offers = {target: self._offer(target, result) for target in self._values}
        held = {target: quality for target, (_, quality) in offers.items()}
        for tag in self._qualities:
            verdict = _verdict(tag, result, held)
            if verdict.code < self._shown.get(tag, Quality.GOOD).code:
                await self._show(tag, verdict)

        for target, (raw, quality) in offers.items():
            if quality is Quality.BAD or (quality is Quality.UNCERTAIN and not self._flagged(target)):
                held[target] = Quality.BAD
                await self._blank(target)
            elif not await self._put(target, raw):
                held[target] = Quality.BAD
                for tag in self._quality_tags_of(target):  # at once: the other values may be slow to write
                    if self._shown.get(tag) is not Quality.BAD:
                        await self._show(tag, Quality.BAD)

        for tag in self._qualities:  # every round, because a PLC that restarts forgets
            verdict = _verdict(tag, result, held)
            if self._news.is_set() and self._newest:  # slow writes were overtaken, perhaps by worse news
                verdict = worst(verdict, _verdict(tag, self._newest, {}))
            await self._show(tag, verdict)

        truthful = all(tag in self._shown for tag in self._qualities) and all(
            quality is Quality.GOOD or self._quality_tags_of(target) for target, quality in held.items()
        )
        if truthful:
            beat = self._beats % HEARTBEAT_TOP + 1
            for tag in self._heartbeats:
                await self._put(tag, beat, as_bit=(self._beats + 1) % 2)
            self._beats += 1

    def _offer(self, target: Target, result: Result) -> tuple[float, Quality]:
        """The raw number for a target, and how far it can be believed."""
        assert target.index is not None and target.conditioner is not None
        quality = result.qualities[target.index]
        if quality is Quality.BAD:
            return 0.0, quality
        raw = target.conditioner.raw((result.sds if target.kind == "sd" else result.values)[target.index])
        if objection := target.conditioner.objection_to_writing(raw):
            self._note(target, f"the value does not fit: {objection}")
            return 0.0, Quality.BAD
        return raw, quality

    def _quality_tags_of(self, value: Target) -> list[Target]:
        return [tag for tag in self._qualities if tag.vouches_for(value)]

    def _flagged(self, value: Target) -> bool:
        """Whether the PLC is sure to see that this value is not good."""
        shown = [self._shown.get(tag, Quality.GOOD) for tag in self._quality_tags_of(value)]
        return bool(shown) and Quality.GOOD not in shown

    async def _withdraw(self) -> None:
        for tag in self._qualities:
            await self._show(tag, Quality.BAD)
        for target in self._values:
            await self._blank(target)

    async def _blank(self, value: Target) -> None:
        if value.when_bad is not None and (self._flagged(value) or not self._quality_tags_of(value)):
            await self._put(value, value.when_bad)

    async def _show(self, tag: Target, quality: Quality) -> None:
        self._shown.pop(tag, None)  # a write that fails may or may not have arrived
        if await self._put(tag, quality.code, as_bit=int(quality is Quality.GOOD)):
            self._shown[tag] = quality

    async def _put(self, target: Target, raw: float, as_bit: int | None = None) -> bool:
        try:
            # In a tag of one bit the code for uncertain, 1, would read as good.
            if as_bit is not None and (target.boolean or await target.source.is_bit(target.tag)):
                raw = as_bit
            await target.source.write(target.tag, raw)
        except WriteError as error:
            self.failures += 1
            self._note(target, str(error))
            return False
        if target.kind not in ("value", "sd") or raw != target.when_bad:
            self._note(target, None)
        return True

    def _note(self, target: Target, problem: str | None) -> None:
        if problem and not target.problem:
            log.warning("sensor %s cannot write %s: %s", self.sensor, target.name, problem)
        elif target.problem and not problem:
            log.info("sensor %s writes %s again", self.sensor, target.name)
        target.problem = problem


def _verdict(tag: Target, result: Result, held: Mapping[Target, Quality]) -> Quality:
    own = result.quality if tag.index is None else result.qualities[tag.index]
    return worst(own, *(quality for value, quality in held.items() if tag.vouches_for(value)))
