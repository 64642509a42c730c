"""Writing a sensor's estimates to a PLC, over any protocol.

The order of the writes is the safety argument: a quality tag falls before its values are touched and rises
only after they have all arrived, and the heartbeat moves last, only if the tags then tell the truth.
"""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from softgauge_drivers.cards import Card
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.source import Source, WriteError
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Quality, Reading, worst
from softgauge_estimators.sensor.results import Result, Variable
from softgauge_estimators.settings import Settings

log = logging.getLogger(__name__)

HEARTBEAT_TOP = 32767  # fits every integer type of 16 bits or more
Kind = Literal["value", "sd", "quality", "heartbeat"]


class ValueSettings(Conditioning):
    when_bad: float | None = None
    """The raw number to write when there is no value. The default is to leave the tag alone."""


class StatusSettings(Settings):
    boolean: bool = False
    """Quality is 1 only when good, and the heartbeat toggles. Implied for a coil and a Boolean node."""


@dataclass(eq=False)
class Target:
    """One `[sensors.NAME.write.TARGET]` table."""

    name: str
    kind: Kind
    index: int | None
    """Which estimate it is about; None for the sensor as a whole."""
    source: Source[Any, Any]
    tag: Settings
    address: str
    conditioner: Conditioner | None = None
    when_bad: float | None = None
    boolean: bool = False
    problem: str | None = None

    def vouches_for(self, value: "Target") -> bool:
        return self.index in (None, value.index)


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
        self.targets: list[Target] = []
        self.failures = 0
        """How many writes have failed since the start."""
        problems = []
        for name, table in tables.items():
            place = f"sensors.{sensor}.write.{name}"
            try:
                self.targets.append(_target(name, table, place, variables, sources, cards))
            except InputError as error:
                lines = str(error).splitlines()
                problems += [line if line.startswith(place) else f"{place}: {line}" for line in lines]
        owners: dict[tuple[str, str], Target] = {}
        for target in self.targets:
            if (owner := owners.setdefault((target.source.name, target.address), target)) is not target:
                problems.append(
                    f"sensors.{sensor}.write.{target.name}: {owner.name} is written to the same tag"
                )
        if problems:
            raise InputError("\n".join(problems))
        self._values = [target for target in self.targets if target.kind in ("value", "sd")]
        self._qualities = [target for target in self.targets if target.kind == "quality"]
        self._heartbeats = [target for target in self.targets if target.kind == "heartbeat"]
        self._shown: dict[Target, Quality] = {}
        self._beats = 0
        self._newest: Result | None = None
        self._news = asyncio.Event()

    def submit(self, result: Result) -> None:
        self._newest = result
        self._news.set()

    async def run(self, period: float) -> None:
        """Write until cancelled, then mark everything bad: cancel and await this before the sources.

        `period` is the real time between results. Without one for three periods the quality goes bad.
        """
        patience = max(3 * period, 1.0)
        try:
            while True:
                try:
                    async with asyncio.timeout(patience):
                        await self._news.wait()
                except TimeoutError:
                    await self._withdraw()
                else:
                    self._news.clear()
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
                for tag in self._vouching(target):  # at once: the other values may be slow to write
                    if self._shown.get(tag) is not Quality.BAD:
                        await self._show(tag, Quality.BAD)

        for tag in self._qualities:  # every round, because a PLC that restarts forgets
            verdict = _verdict(tag, result, held)
            if self._news.is_set() and self._newest:  # slow writes were overtaken, perhaps by worse news
                verdict = worst(verdict, _verdict(tag, self._newest, {}))
            await self._show(tag, verdict)

        truthful = all(tag in self._shown for tag in self._qualities) and all(
            quality is Quality.GOOD or self._vouching(target) for target, quality in held.items()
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
        # Judged as the PLC's own input would be, so that no fault code or overrange goes out as a value.
        echo = target.conditioner(Reading(raw, result.time))
        if echo.quality is not Quality.GOOD:
            self._note(target, f"the value does not fit: {echo.reason}")
            return 0.0, Quality.BAD
        return raw, quality

    def _vouching(self, value: Target) -> list[Target]:
        return [tag for tag in self._qualities if tag.vouches_for(value)]

    def _flagged(self, value: Target) -> bool:
        """Whether the PLC is sure to see that this value is not good."""
        shown = [self._shown.get(tag, Quality.GOOD) for tag in self._vouching(value)]
        return bool(shown) and Quality.GOOD not in shown

    async def _withdraw(self) -> None:
        for tag in self._qualities:
            await self._show(tag, Quality.BAD)
        for target in self._values:
            await self._blank(target)

    async def _blank(self, value: Target) -> None:
        if value.when_bad is not None and (self._flagged(value) or not self._vouching(value)):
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


def _target(
    name: str,
    table: Any,
    place: str,
    variables: Sequence[Variable],
    sources: Mapping[str, Source[Any, Any]],
    cards: Mapping[str, Card] | None,
) -> Target:
    meanings: dict[str, tuple[Kind, int | None]] = {
        "quality": ("quality", None),
        "heartbeat": ("heartbeat", None),
    }
    for position, variable in enumerate(variables):
        meanings.setdefault(f"{variable.name}_sd", ("sd", position))
        meanings.setdefault(f"{variable.name}_quality", ("quality", position))
    meanings |= {variable.name: ("value", position) for position, variable in enumerate(variables)}
    if name not in meanings:
        names = [*(variable.name for variable in variables), "quality", "heartbeat"]
        raise InputError(unknown("estimate", name, names) + "; an estimate also has NAME_sd and NAME_quality")
    if not isinstance(table, Mapping) or not isinstance(table.get("source"), str):
        raise InputError("must be a table that names its source")
    if table["source"] not in sources:
        raise InputError(unknown("source", table["source"], sources))
    (kind, index), source = meanings[name], sources[table["source"]]

    own_type = ValueSettings if kind in ("value", "sd") else StatusSettings
    keys = ["source", *source.tag_type.model_fields, *own_type.model_fields]
    problems = [unknown("key", key, keys) for key in table if key not in keys]
    parsed: list[Settings] = []
    for part in (source.tag_type, own_type):
        try:
            parsed.append(part.parse({key: table[key] for key in table if key in part.model_fields}, place))
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))

    tag, own = parsed
    target = Target(name, kind, index, source, tag, source.writable(tag))
    if isinstance(own, StatusSettings):
        target.boolean = own.boolean
    elif isinstance(own, ValueSettings) and index is not None:
        if kind == "sd" and own.is_gauge:
            raise InputError("an sd is a difference, so it cannot be a gauge pressure")
        settings = own.model_copy(update={"difference": True}) if kind == "sd" else own
        target.conditioner = Conditioner(settings, variables[index].unit, cards)
        try:
            target.when_bad = None if own.when_bad is None else source.stored(tag, own.when_bad)
        except InputError as error:
            raise InputError(f"{place}.when_bad: {error}") from None
    return target
