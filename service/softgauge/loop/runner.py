"""One sensor at its fixed step."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from prometheus_client import Histogram

from softgauge import right_of_way
from softgauge.config.live import LiveSensor
from softgauge.loop.clock import Clock
from softgauge.storage.recorder import Recorder
from softgauge.worker import Worker
from softgauge_drivers.stall import stall_limit
from softgauge_estimators.readings import Frame, Reading
from softgauge_estimators.sensor.batches import Batch
from softgauge_estimators.sensor.quality import Finding
from softgauge_estimators.sensor.results import Result

T = TypeVar("T")

TREND_POINTS, TREND_STRIDE = 60, 10
_HEAVY_STEP = 0.01
"""A sensor whose steps take this many CPU seconds on average is moved beside the loop."""
_BUCKETS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


class Timings:
    """Of all sensors together."""

    def __init__(self) -> None:
        self.step = Histogram(
            "softgauge_step_seconds", "Time that a step takes.", buckets=_BUCKETS, registry=None
        )
        self.delay = Histogram(
            "softgauge_tick_delay_seconds", "How late a step starts.", buckets=_BUCKETS, registry=None
        )


class Step(NamedTuple):
    """What everybody is shown. It never changes, so any thread may read it."""

    result: Result
    time: float | None
    """As published; None before the first step."""
    number: int
    raw: Mapping[str, Reading]
    batch: Batch | None = None
    fresh_until: float = math.inf


class Runner:
    """The sensor may be touched only while `lock` is held, and worked on only through `call`."""

    def __init__(
        self,
        live: LiveSensor,
        clock: Clock,
        recorder: Recorder,
        timings: Timings,
        worker: Callable[[], Worker],
    ) -> None:
        """`worker` gives the thread for this sensor's estimator, should it need one."""
        self.live, self.sensor, self.name = live, live.sensor, live.config.name
        self.clock, self.recorder, self._timings = clock, recorder, timings
        self.real_period = self.sensor.period / clock.speed
        self.lock = asyncio.Lock()
        self.listeners: list[Callable[[Step], None]] = []
        """Told of every step. They must not wait."""
        self.missed_ticks, self.has_right_of_way = 0, False
        names = [each.name for each in self.sensor.variables]
        self.headline = names.index(self.sensor.model.headline) if self.sensor.model.headline in names else 0
        self.trend: deque[float] = deque(maxlen=TREND_POINTS)
        self._find_worker = worker
        self._worker = worker() if self.sensor.observer.is_slow else None
        self._cost, self._saving = 0.0, asyncio.Lock()
        bindings = live.bindings.items()
        self._wired = [(name, each.slot, each.signal.conditioner) for name, each in bindings if each.slot]
        self._constants = {
            name: each.signal.constant for name, each in bindings if each.signal.constant is not None
        }
        waiting = dict.fromkeys(live.bindings, Reading.bad(math.nan, "no reading yet"))
        self._latest = Step(self._bad(0.0, waiting, "no_data", "waiting for the first step"), None, 0, {})

    def view(self) -> Step:
        """The latest step, or a bad one if the next is long overdue."""
        step = self._latest
        return step if self.clock.monotonic() <= step.fresh_until else self._withdrawn(step)

    async def run(self, phase: float = 0.0) -> None:
        """Step on a grid that starts `phase` from now. A missed tick is counted, not made up for."""
        clock, period = self.clock, self.sensor.period
        origin, tick = clock() + phase, 0
        try:
            while True:
                if self.has_right_of_way:
                    right_of_way.claim((origin + tick * period - clock()) / clock.speed, self.real_period)
                await clock.sleep_until(origin + tick * period)
                late = max(clock() - (origin + tick * period), 0.0)
                self._timings.delay.observe(late / clock.speed)
                missed = int(late / period)
                self.missed_ticks += missed
                await self.step(round(origin + (tick + missed) * period, 6))
                tick += missed + 1
        finally:
            self._latest = self._latest._replace(fresh_until=-math.inf)

    async def step(self, stamp: float) -> None:
        async with self.lock:
            raw = {name: slot.reading for name, slot, _ in self._wired}
            readings = {name: condition(raw[name]) for name, _, condition in self._wired}
            for name, value in self._constants.items():
                readings[name] = Reading(value, stamp)
            fresh_until = self.clock.monotonic() + stall_limit(self.real_period)
            result = await self.call(lambda: self._estimate(stamp, readings))
            if self._cost > _HEAVY_STEP and not self._worker:
                self._worker = self._find_worker()
            published = stamp + self.clock.offset
            self._latest = Step(
                result, published, self._latest.number + 1, raw, self.sensor.batch, fresh_until
            )
            step = self.view()
            self.recorder.add_step(step.result, published, readings)
            if step.number % TREND_STRIDE == 0:
                self.trend.append(float(f"{step.result.values[self.headline]:.6g}"))
            for listener in self.listeners:
                listener(step)

    async def call(self, job: Callable[[], T]) -> T:
        return await self._worker.do(job) if self._worker else job()

    async def save(self) -> None:
        """Raises `StorageError` unless all that has happened to the sensor is on the disk."""
        async with self._saving:
            async with self.lock:
                unwritten = self.recorder.unwritten(await self.call(self.sensor.save))
            await self.recorder.write(unwritten)

    def _estimate(self, stamp: float, readings: dict[str, Reading]) -> Result:
        began, cpu = time.perf_counter(), time.thread_time()
        try:
            result = self.sensor.step(Frame(stamp, readings))
        except Exception as error:  # whatever the sensor's own guard lets through must not reach the others
            self.sensor.reset()
            finding = Finding("diverged", str(error) or type(error).__name__)
            result = self._bad(stamp, readings, finding.rule, finding.reason)
        # Capped, so that one long step, such as the first, does not count for many.
        self._cost += 0.1 * (min(time.thread_time() - cpu, 4 * _HEAVY_STEP) - self._cost)
        self._timings.step.observe(time.perf_counter() - began)
        return result

    def _bad(self, stamp: float, signals: Mapping[str, Reading], rule: str, reason: str) -> Result:
        return Result.bad(stamp, self.sensor.variables, signals, rule, reason)

    def _withdrawn(self, step: Step) -> Step:
        signals = {name: Reading.bad(each.time, "stale") for name, each in step.result.signals.items()}
        result = self._bad(step.result.time, signals, "stalled", "the sensor has stopped stepping")
        return step._replace(result=result, raw={})
