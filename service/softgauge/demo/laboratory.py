"""A simulated laboratory, which sends regular, late and noisy samples of the headline variable."""

import asyncio
import logging
import random
from collections import deque
from contextlib import suppress
from math import inf

from softgauge.demo.clock import PlantClock
from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.operations import Operations, Who
from softgauge.runtime.runner import Runner
from softgauge.storage.store import StorageError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality, Sample

log = logging.getLogger(__name__)

SAMPLE_INTERVAL_PERIODS = 100
REPORT_DELAY_PERIODS = 50
RELATIVE_SD = 0.01
"""Of the largest value sampled so far, so that a variable that passes through zero keeps some error."""


class Laboratory:
    """It starts when the model is first made wrong, and goes on after that is undone."""

    def __init__(self, runner: Runner, operations: Operations, clock: PlantClock) -> None:
        self._operations = operations
        self._clock = clock
        self._variable = runner.sensor.variables[runner.headline].name
        self._random = random.Random(0)
        self._next_draw = inf
        self._largest = 0.0
        self._in_analysis: deque[Sample] = deque()
        self._deliveries: set[asyncio.Task[None]] = set()
        runner.listeners.append(self._follow)

    def _follow(self, step: PublishedStep) -> None:
        plant = self._clock.plant
        now = step.result.time
        if self._next_draw == inf and any(each.is_model_error for each in plant.upsets.values()):
            self._next_draw = now + REPORT_DELAY_PERIODS * plant.period
        if now >= self._next_draw and step.result.quality is not Quality.BAD:
            self._next_draw = now + SAMPLE_INTERVAL_PERIODS * plant.period
            self._draw(now)
        if self._in_analysis and now >= self._in_analysis[0].taken_at + REPORT_DELAY_PERIODS * plant.period:
            self._deliveries.add(task := asyncio.create_task(self._deliver(self._in_analysis.popleft())))
            task.add_done_callback(self._deliveries.discard)

    def _draw(self, now: float) -> None:
        if (truth := self._clock.truth(now).get(self._variable)) is not None:
            self._largest = max(self._largest, abs(truth))
            sd = RELATIVE_SD * self._largest
            self._in_analysis.append(Sample(self._variable, self._random.gauss(truth, sd), now, sd or None))

    async def _deliver(self, sample: Sample) -> None:
        try:
            with suppress(StorageError):  # the sample is in effect, and the storage reports its own fault
                await self._operations.add_sample(sample, Who("the simulated laboratory"))
        except InputError as error:  # such as a sample from before a reset
            log.info("a simulated sample of %s was refused: %s", sample.variable, error)
