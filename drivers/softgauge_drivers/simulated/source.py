"""A simulated plant as a source, with no socket in between."""

import asyncio
from collections.abc import Callable
from math import isfinite
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from pydantic import NonNegativeInt, field_validator

from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.source import Slot, Source, SourceSettings, WriteError
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Reading
from softgauge_estimators.settings import Settings


class SimulatedSettings(SourceSettings):
    scenario: str | None = None
    seed: NonNegativeInt = 0

    @field_validator("url")
    @classmethod
    def _names_a_plant(cls, url: str) -> str:
        if url != f"simulated://{urlsplit(url).netloc}":
            raise ValueError("must look like simulated://cstr")
        return url


class SimulatedTag(Settings):
    signal: str
    field: Literal["value", "quality", "heartbeat"] = "value"
    """For a write-back: which of the PLC's three tags for that name."""


class SimulatedSource(Source[SimulatedSettings, SimulatedTag]):
    """Gives values in the model's units. The plant follows the source's clock, however fast that runs."""

    settings_type = SimulatedSettings
    tag_type = SimulatedTag

    def __init__(
        self, name: str, settings: SimulatedSettings, folder: Path, clock: Callable[[], float]
    ) -> None:
        super().__init__(name, settings, folder, clock)
        self.plant = SimulatedPlant(urlsplit(settings.url).netloc, settings.scenario, seed=settings.seed)
        self._slots: dict[str, Slot] = {}

    def watch(self, tag: SimulatedTag) -> Slot:
        if tag.signal not in self.plant.channels:
            raise InputError(unknown("signal", tag.signal, self.plant.channels))
        return self._slots.setdefault(tag.signal, Slot(tag.signal))

    def writable(self, tag: SimulatedTag) -> str:
        if tag.signal not in self.plant.remotes:
            raise InputError(unknown("writable signal", tag.signal, self.plant.remotes))
        return f"{tag.signal} {tag.field}"

    async def write(self, tag: SimulatedTag, value: float) -> None:
        if self.plant.link_cut:
            raise WriteError("the link is cut")
        setattr(self.plant.remotes[tag.signal], tag.field, value)

    async def run(self, interval: float) -> None:
        start = self.clock() - self.plant.time
        while True:
            await self.plant.catch_up(self.clock() - start)
            await self.probe()
            await asyncio.sleep(interval)

    async def probe(self) -> None:
        now = self.clock()
        self.up = not self.plant.link_cut
        self.problem = None if self.up else "the link is cut"
        for name, slot in self._slots.items():
            value = self.plant.signal(name)
            usable = self.up and isfinite(value)
            slot.reading = Reading(value, now) if usable else Reading.bad(now, self.problem or "broken wire")
