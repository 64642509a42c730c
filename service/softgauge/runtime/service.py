"""The running service: sources, sensors, storage and publishers, started and stopped in the right order."""

import asyncio
import gc
import logging
import math
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Self

from softgauge.host import systemd
from softgauge.host.clock import Clock, elapsed
from softgauge.host.supervisor import Job, Supervisor
from softgauge.host.worker import Worker
from softgauge.runtime.analyser import AnalyserWatch
from softgauge.runtime.change_log import ChangeLog
from softgauge.runtime.installation import AnySource, Installation, LiveSensor
from softgauge.runtime.operations import Operations
from softgauge.runtime.resumption import resume_all
from softgauge.runtime.runner import Runner
from softgauge.runtime.timings import Timings
from softgauge.storage.recorder import Recorder
from softgauge.storage.rows import RowLayout
from softgauge.storage.store import PATIENCE, Storage, StorageError
from softgauge_estimators.native.jit import compiling

log = logging.getLogger(__name__)

_SHORTEST_POLL_SECONDS = 0.002
_LONGEST_POLL_SECONDS = 1.0
_FIRST_READINGS_SECONDS = 2.0
"""How long a start waits for the sources, so that a restart does not begin with a needless bad step."""
_STALLED_LOOP_SECONDS = 5.0
_START_SECONDS_PER_SENSOR = 0.003
"""A sensor's first step takes several times as long as the later ones."""
_MOST_PHASES = 200
"""Beyond this, sensors step in groups: waking the loop for each alone costs more than its step."""
_NEW_OBJECTS_PER_SENSOR = 100


class Service:
    """`async with service.opened():` claims the folder and resumes; `async with service.running():` steps."""

    def __init__(self, site: Installation, clocks: Callable[[str], Clock]) -> None:
        """`clocks` gives each sensor's by its name. The sensor's sources must stamp with the same one."""
        self.site = site
        self.config = site.config
        self._clocks = clocks
        self.state_dir = self.config.folder / self.config.storage.state_dir
        used = {name for live in site.sensors.values() for name in live.sources}
        self.sources = {name: source for name, source in site.sources.items() if name in used}
        self.runners: dict[str, Runner] = {}
        self.operations: dict[str, Operations] = {}
        self.timings = Timings()
        self.supervisor = Supervisor()
        """Runs every long-lived task, those of the servers too."""
        self._save_every = self.config.storage.checkpoint_every or max(5.0, 0.1 * len(site.sensors))
        self._workers: dict[object, Worker] = {}
        self._layouts: dict[object, RowLayout] = {}
        self._beat: float | None = None
        self._ended = asyncio.Event()

    @property
    def is_alive(self) -> bool:
        """The loop turns, or has yet to start."""
        return self._beat is None or elapsed() - self._beat < _STALLED_LOOP_SECONDS

    @property
    def is_ready(self) -> bool:
        """Every sensor has stepped. The sources do not count: their state is what clients come to see."""
        stepped = all(runner.view().number for runner in self.runners.values())
        return stepped and self.is_alive and not self._ended.is_set()

    def stop(self) -> None:
        self._ended.set()

    async def ended(self) -> None:
        """Wait for `stop`."""
        await self._ended.wait()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Self]:
        self.loop = asyncio.get_running_loop()
        async with AsyncExitStack() as stack:
            stack.enter_context(compiling("background" if self.config.compile else "off"))
            self.storage = Storage(self.state_dir, self.config.storage)
            stack.push_async_callback(self.storage.close)
            stack.callback(self._close_workers)
            await self.storage.open()
            for live in self.site.sensors.values():
                self._add(live)
            yield self

    @asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        await resume_all(self.storage, self.runners, self.operations)
        runners = list(self.runners.values())
        polls = self._polls()
        async with AsyncExitStack() as stack:

            async def start(jobs: dict[str, Job]) -> None:
                await stack.enter_async_context(self.supervisor.running(jobs))

            stack.enter_context(_collecting_garbage(len(runners)))
            await start({f"source {name}": partial(_poll, self.sources[name], polls[name]) for name in polls})
            stack.push_async_callback(self._save_all)
            await start(
                {
                    f"write-back {each.name}": partial(each.live.write_back.run, each.real_period)
                    for each in runners
                    if each.live.write_back.targets
                }
            )
            await start(
                {
                    f"checkpoints {each.name}": partial(self._keep_saving, each, position / len(runners))
                    for position, each in enumerate(runners, 1)
                }
            )
            await start({"watchdog": self._keep_watch, "retention": self._keep_pruning})
            await self._first_readings()
            min(runners, key=lambda each: each.real_period).schedule.has_priority = True
            for runner in runners:  # also for one whose task is cancelled before it has begun
                stack.callback(runner.expire)
            await start({f"sensor {each.name}": partial(each.run, phase) for each, phase in _phases(runners)})
            await start(
                {
                    f"analyser {runner.name}.{each.variable}": partial(
                        AnalyserWatch(each, runner, self.operations[runner.name]).run,
                        polls[each.settings.source],
                    )
                    for runner in runners
                    for each in runner.live.analysers
                }
            )
            stack.callback(self.stop)
            yield self

    def _add(self, live: LiveSensor) -> None:
        name = live.config.name
        sensor = live.sensor
        clock = self._clocks(name)
        signals = {signal: live.config.units[signal] for signal in live.bindings}
        if (kind := (sensor.observer, *signals)) not in self._layouts:
            self._layouts[kind] = RowLayout(sensor.variables, signals)
        layout = self._layouts[kind]
        steps_per_save = self._save_every * clock.speed / sensor.period
        recorder = Recorder(
            name, layout, self.storage, clock, min(120 + math.ceil(3 * steps_per_save), 100_000)
        )

        def worker() -> Worker:
            # Twins share their solver, so they share a thread.
            if sensor.observer not in self._workers:
                self._workers[sensor.observer] = Worker(f"sensor {name}")
            return self._workers[sensor.observer]

        runner = self.runners[name] = Runner(live, clock, recorder, self.timings, worker)
        operations = self.operations[name] = Operations(runner)
        runner.listeners += [operations.after_step, ChangeLog(runner)]
        if live.write_back.targets:
            runner.listeners.append(lambda step: live.write_back.submit(step.result))

    def _close_workers(self) -> None:
        for worker in self._workers.values():
            worker.close()

    def _polls(self) -> dict[str, float]:
        """Real seconds, for each source in use. Twice a period leaves a new reading for every step."""
        polls: dict[str, float] = {}
        for runner in self.runners.values():
            for name in runner.live.sources:
                chosen = self.sources[name].settings.poll
                wanted = (
                    chosen / runner.clock.speed
                    if chosen
                    else min(runner.real_period / 2, _LONGEST_POLL_SECONDS)
                )
                polls[name] = max(min(polls.get(name, math.inf), wanted), _SHORTEST_POLL_SECONDS)
        return polls

    async def _first_readings(self) -> None:
        slots = [
            each.slot for live in self.site.sensors.values() for each in live.bindings.values() if each.slot
        ]
        await asyncio.sleep(0)  # a source may import its library as it starts
        deadline = elapsed() + _FIRST_READINGS_SECONDS
        while elapsed() < deadline and any(math.isnan(slot.reading.time) for slot in slots):  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def _keep_saving(self, runner: Runner, phase: float) -> None:
        await asyncio.sleep(phase * self._save_every)
        while True:
            with suppress(StorageError):
                await runner.save()
            await asyncio.sleep(self._save_every)

    async def _save_all(self) -> None:
        saves = [asyncio.create_task(runner.save()) for runner in self.runners.values()]
        await asyncio.wait(saves, timeout=2 * PATIENCE)
        if failed := [task for task in saves if task.cancel() or task.exception()]:
            log.error("%d of %d sensors could not be saved on the way out", len(failed), len(saves))

    async def _keep_pruning(self) -> None:
        fastest = max(runner.clock.speed for runner in self.runners.values())
        while True:
            await asyncio.sleep(min(max(self.config.storage.retention / fastest / 4, 0.1), 30.0))
            await self.storage.prune({name: runner.clock() for name, runner in self.runners.items()})

    async def _keep_watch(self) -> None:
        """This runs on the loop that steps, so whatever holds that up also starves the watchdog."""
        clocks = {runner.clock for runner in self.runners.values()}
        timeout = systemd.watchdog_timeout()
        while True:
            self._beat = elapsed()
            for clock in clocks:
                clock.follow_wall()
            if timeout:
                systemd.notify("WATCHDOG=1")
            await asyncio.sleep(min(0.5, (timeout or math.inf) / 4))


async def _poll(source: AnySource, interval: float) -> None:
    try:
        await source.run(interval)
    finally:
        source.up = False
        source.problem = source.problem or "stopped"


@contextmanager
def _collecting_garbage(sensor_count: int) -> Iterator[None]:
    """What a step makes lives until the next. Collecting more often than that only holds up the loop."""
    before = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS_PER_SENSOR * max(sensor_count, 10))
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _phases(runners: Sequence[Runner]) -> Iterable[tuple[Runner, float]]:
    """Sensors on one clock start one after the other, so that their steps are spread over the period."""
    groups: dict[Clock, list[Runner]] = {}
    for runner in runners:
        groups.setdefault(runner.clock, []).append(runner)
    for clock, group in groups.items():
        needed = _START_SECONDS_PER_SENSOR * len(group) * clock.speed
        together = math.ceil(len(group) / _MOST_PHASES)
        for position, runner in enumerate(group):
            window = max(min(runner.sensor.period, clock.speed), needed)
            yield runner, window * (position - position % together) / len(group)
