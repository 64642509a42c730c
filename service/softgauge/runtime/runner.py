"""One sensor in the running service: each step is acquired, estimated, recorded and published."""

import asyncio
import time
from collections.abc import Callable

from softgauge.host.clock import Clock
from softgauge.host.worker import Worker
from softgauge.runtime.acquisition import Acquisition
from softgauge.runtime.executor import SensorExecutor
from softgauge.runtime.installation import LiveSensor
from softgauge.runtime.latest_step import LatestStep, PublishedStep
from softgauge.runtime.schedule import TickSchedule
from softgauge.runtime.timings import Timings
from softgauge.runtime.trend import HeadlineTrend
from softgauge.storage.recorder import Recorder
from softgauge_drivers.stall import stall_limit
from softgauge_estimators.readings import Frame, Reading
from softgauge_estimators.sensor.quality import Finding
from softgauge_estimators.sensor.results import Result


class Runner:
    """Steps one sensor. It may be touched only while `lock` is held, and worked on only through `call`."""

    def __init__(
        self,
        live: LiveSensor,
        clock: Clock,
        recorder: Recorder,
        timings: Timings,
        worker: Callable[[], Worker],
    ) -> None:
        """`worker` gives the thread for this sensor's estimator, should it need one."""
        self.live = live
        self.sensor = live.sensor
        self.name = live.config.name
        self.clock = clock
        self.recorder = recorder
        self.real_period = self.sensor.period / clock.speed
        self.lock = asyncio.Lock()
        self.schedule = TickSchedule(clock, self.sensor.period, timings)
        self.trend = HeadlineTrend(self.sensor)
        self.headline = self.trend.index
        self.listeners: list[Callable[[PublishedStep], None]] = [self.trend]
        """Told of every step. They must not wait."""
        self._timings = timings
        self._saving = asyncio.Lock()
        self._acquisition = Acquisition(live.bindings)
        self._executor = SensorExecutor(worker, is_slow=self.sensor.observer.is_slow)
        self.call = self._executor.call
        self._latest = LatestStep(self.sensor.variables, live.bindings, lambda: clock.monotonic())
        self.view = self._latest.view
        self.expire = self._latest.expire

    async def run(self, phase: float = 0.0) -> None:
        try:
            await self.schedule.run(self.step, phase)
        finally:
            self.expire()

    async def step(self, stamp: float) -> None:
        async with self.lock:
            raw, readings = self._acquisition.take(stamp)
            fresh_until = self.clock.monotonic() + stall_limit(self.real_period)
            result = await self.call(lambda: self._estimate(stamp, readings))
            published = stamp + self.clock.offset
            number = self._latest.step.number + 1
            self._latest.step = PublishedStep(result, published, number, raw, self.sensor.batch, fresh_until)
            step = self.view()
            self.recorder.add_step(step.result, published, readings)
            for listener in self.listeners:
                listener(step)

    async def save(self) -> None:
        """Raises `StorageError` unless all that has happened to the sensor is on the disk."""
        async with self._saving:
            async with self.lock:
                unwritten = self.recorder.unwritten(await self.call(self.sensor.save))
            await self.recorder.write(unwritten)

    def _estimate(self, stamp: float, readings: dict[str, Reading]) -> Result:
        began = time.perf_counter()
        cpu = time.thread_time()
        try:
            result = self.sensor.step(Frame(stamp, readings))
        except Exception as error:  # whatever the sensor's own guard lets through must not reach the others
            self.sensor.reset()
            finding = Finding("diverged", str(error) or type(error).__name__)
            result = Result.bad(stamp, self.sensor.variables, readings, finding.rule, finding.reason)
        self._executor.note_step(time.thread_time() - cpu)
        self._timings.step.observe(time.perf_counter() - began)
        return result
