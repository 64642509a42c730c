"""State folders as releases stored them. Those of a release that is out are never changed.

For a new format, copy `vessel.py` to a new folder here, then run

    python -m tests.service.formats.stored tests/service/formats/format_2
"""

import asyncio
import json
import math
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.readings import Reading
from tests.service.runtime.support import AUTHORIZED, HEAD, rigged, source

DATABASES = ("state", "history")
EXPORTS = ("history", "samples", "events")


async def step(rig, count):
    """Readings of a vessel at rest, whose rate constant is twice the model's."""
    for _ in range(count):
        rig.clock.seconds += 6
        now = round(rig.clock(), 6)
        values = {"feed": 100 + 0.1 * math.sin(now), "temperature": 327.27 + 0.05 * math.cos(now)}
        for runner in rig.service.runners.values():
            for name, value in values.items():
                runner.live.bindings[name].slot.reading = Reading(round(value, 2), now)
            await runner.step(now)


def unpack(stored, folder):
    """Makes the state folder, and returns the configuration that goes with it."""
    shutil.copy(stored / "vessel.py", folder)
    (folder / "softgauge-state").mkdir()
    for name in DATABASES:
        with closing(sqlite3.connect(folder / "softgauge-state" / f"{name}.db")) as connection:
            connection.executescript((stored / f"{name}.sql").read_text())
    return (stored / "site.toml").read_text()


def _sensor(name, keys):
    return (
        f'\n[sensors.{name}]\nmodel = "vessel.py:model"\n{keys}\n'
        'signals.feed = { source = "plc", signal = "feed_flow" }\n'
        'signals.temperature = { source = "plc", signal = "temperature" }\n'
    )


async def _live(rig):
    """Something of every kind that is stored. The last sample is not worked in yet."""

    async def run(count):
        await step(rig, count)
        for runner in rig.service.runners.values():
            await runner.save()

    async def sample(value, ago, **rest):
        return (await rig.sample(value, ago, variable="c", sd=0.5, **rest)).raise_for_status().json()

    async def start_batch(**body):
        reply = await rig.http.post("/api/v1/sensors/batches/batch", json=body, headers=AUTHORIZED)
        reply.raise_for_status()

    await start_batch()
    await run(4)
    await rig.post("/reset", note="after cleaning")
    await start_batch(parameters={"residence": 61})
    await run(20)
    await sample(45.8, 30, note="from the first shift")
    await run(10)
    await sample(458, 20)
    slip = await sample(4.58, 10)
    await rig.http.delete(f"/api/v1/sensors/r1/samples/{slip['id']}", headers=AUTHORIZED)
    await run(3)
    await sample(45.2, -5)


async def _store(stored, folder):
    text = HEAD + source() + _sensor("r1", 'estimator = "ekf"') + _sensor("batches", "options.batch = true")
    text += "".join(_sensor(kind, f'estimator = "{kind}"') for kind in ESTIMATORS if kind != "ekf")
    (stored / "site.toml").write_text(text)
    shutil.copy(stored / "vessel.py", folder)
    async with rigged(folder, text) as rig:
        await _live(rig)
        for name in EXPORTS:
            (stored / f"{name}.csv").write_text(await rig.get(f"/{name}", format="csv"))
        last = {
            each["name"]: {name: estimate["value"] for name, estimate in each["estimates"].items()}
            for each in (await rig.http.get("/api/v1/sensors")).json()
        }
        (stored / "last_step.json").write_text(json.dumps(last, indent=1) + "\n")
    for name in DATABASES:
        with closing(sqlite3.connect(folder / "softgauge-state" / f"{name}.db")) as connection:
            if name == "history":  # one sensor's is enough
                connection.execute("DELETE FROM blocks WHERE sensor != 'r1'")
            header = [
                f"PRAGMA {key} = {connection.execute(f'PRAGMA {key}').fetchone()[0]};"
                for key in ("application_id", "user_version")
            ]
            (stored / f"{name}.sql").write_text("\n".join([*header, *connection.iterdump(), ""]))


if __name__ == "__main__":
    # Short blocks, so that few steps leave both sealed and open ones.
    with TemporaryDirectory() as scratch, patch("softgauge.storage.history.BLOCK_STEPS", 16):
        asyncio.run(_store(Path(sys.argv[1]), Path(scratch)))
