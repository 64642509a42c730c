"""Laboratory or analyser results that arrive in a tag of the PLC."""

import asyncio
import logging
from contextlib import suppress

from softgauge.runtime.installation import Analyser
from softgauge.runtime.operations import Operations, Who
from softgauge.runtime.runner import Runner
from softgauge.storage.store import StorageError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality, Reading, Sample

_UNSEEN_PERIODS, _UNSEEN_POLLS = 10, 3


class AnalyserWatch:
    """A tag has no time, so a result counts only if it is seen to arrive."""

    def __init__(self, analyser: Analyser, runner: Runner, operations: Operations) -> None:
        self._analyser, self._runner, self._operations = analyser, runner, operations
        self._seen: Reading | None = None
        self._interrupted = False
        self._last_result: float | None = None
        self._announced_at: float | None = None

    async def run(self, poll: float) -> None:
        """`poll` is the real time between the polls of its source."""
        runner = self._runner
        longest_gap = max(_UNSEEN_PERIODS * runner.sensor.period, _UNSEEN_POLLS * poll * runner.clock.speed)
        while True:
            await asyncio.sleep(poll / 2)
            await self.look(longest_gap)

    async def look(self, longest_gap: float) -> None:
        analyser = self._analyser
        flag, before = (analyser.trigger or analyser.slot).reading, self._seen
        if flag.quality is Quality.GOOD:
            self._seen = flag
            if before and self._announces(before, flag):
                if flag.time - before.time > longest_gap:
                    self._refuse("it arrived while the tag could not be read, so its time is unknown")
                elif self._interrupted and flag.value == 0:
                    self._refuse("the trigger came back as 0, as it does when the PLC restarts")
                else:
                    self._announced_at = flag.time
            if flag.value and not analyser.trigger and analyser.conditioner(flag).quality is Quality.GOOD:
                self._last_result = flag.value
        self._interrupted = flag.quality is not Quality.GOOD
        raw, announced_at = analyser.slot.reading, self._announced_at
        # A value that was read before the trigger, or with it, may still be the last result.
        if announced_at is not None and (raw.time > announced_at or not analyser.trigger):
            self._announced_at = None
            await self._take(analyser.conditioner(raw), announced_at)

    def _announces(self, before: Reading, now: Reading) -> bool:
        if not self._analyser.trigger:
            # Cleared memory is no result, nor is the last one when it is back after that or a fault code.
            return now.value not in (before.value, 0, self._last_result)
        if self._analyser.settings.trigger_on == "rise":
            return before.value < 0.5 <= now.value
        return now.value != before.value

    async def _take(self, reading: Reading, announced_at: float) -> None:
        analyser, settings = self._analyser, self._analyser.settings
        if reading.quality is not Quality.GOOD:
            self._refuse(reading.reason or f"it is {reading.quality}")
            return
        taken_at = announced_at - settings.delay + self._runner.clock.offset
        sd = settings.sd and settings.sd * analyser.conditioner.to_model.scale
        sample = Sample(analyser.variable, reading.value, round(taken_at, 6), sd)
        try:
            with suppress(StorageError):  # it is in effect, and the storage has said what ails it
                await self._operations.add_sample(sample, Who(settings.source))
        except InputError as error:
            self._refuse(str(error))

    def _refuse(self, why: str) -> None:
        text = f"left out a result for {self._analyser.variable}: {why}"
        self._runner.recorder.add_event(
            "sample_refused", text, self._analyser.settings.source, level=logging.WARNING
        )
