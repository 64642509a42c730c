"""Bringing a sensor back to where it was."""

import logging
from collections.abc import Mapping
from contextlib import suppress

from softgauge.host.timestamps import timestamp
from softgauge.runtime.operations import Operations
from softgauge.runtime.runner import Runner
from softgauge.storage.state import Parts, Position
from softgauge.storage.store import Storage, StorageError
from softgauge_estimators.errors import InputError
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.sensor.wiring import BATCH_SIGNAL


async def resume_all(
    storage: Storage, runners: Mapping[str, Runner], operations: Mapping[str, Operations]
) -> None:
    positions = {name: await _position(storage, name) for name in runners}
    known = sorted((each.stamp, each.offset, name) for name, each in positions.items() if each)
    for clock, latest in {runners[name].clock: (stamp, offset) for stamp, offset, name in known}.items():
        clock.resume(*latest)
    for name, runner in runners.items():
        await _resume(runner, operations[name], positions[name])


async def _position(storage: Storage, name: str) -> Position | None:
    """Where the checkpoints were lost, the history still knows how far the clock had come."""
    state, history = storage.state, storage.history
    with suppress(StorageError):
        if state.is_open and (position := await storage.write(state, name, lambda: state.position(name))):
            return position
        if history.is_open and (stamp := await storage.write(history, name, lambda: history.newest(name))):
            return Position(stamp, 0.0, "")
    return None


async def _resume(runner: Runner, operations: Operations, position: Position | None) -> None:
    """A checkpoint that does not fit is kept, and is taken up again if the model is changed back."""
    sensor, recorder, name = runner.sensor, runner.recorder, runner.name
    storage, state = recorder.storage, recorder.storage.state
    text, level, resumed = "started", logging.INFO, False
    with suppress(StorageError):
        if position and (parts := await storage.write(state, name, lambda: state.checkpoint(name))):
            if misfit := _restore(sensor, parts):
                older = await storage.write(state, name, lambda: state.old_checkpoints(name))
                resumed, level = any(_restore(sensor, each) is None for each in older), logging.WARNING
                outcome = "resumed from an older checkpoint that fits" if resumed else "started afresh"
                text = f"{outcome}, because {misfit}; that one is kept in {state.path}"
            else:
                state.adopt(name, parts)
                recorder.next_marks += [position.marks] if position.marks else []
                text, resumed = f"resumed from {timestamp(position.stamp + position.offset)}", True
    if not resumed:
        recorder.next_marks += ["reset"] if position else []
        if sensor.model.batch and BATCH_SIGNAL not in sensor.signals:
            sensor.end_batch()  # nobody has said that a batch began just now
            recorder.next_marks.append("batch_end")
    stored = []
    if records := sensor.samples:
        with suppress(StorageError):
            stored = await recorder.samples(2 * len(records))
    operations.resume(stored)
    recorder.add_event("start", text, level=level)


def _restore(sensor: Sensor, parts: Parts) -> str | None:
    try:
        sensor.restore(parts)
    except InputError as error:
        return str(error)
    return None
