"""What any release has stored, this one must take up. If a test here fails, the format has changed:
raise its version, convert the old one when it is opened, and store a new folder beside the others.
"""

import csv
import json
from pathlib import Path

import pytest

from tests.service.formats.stored import EXPORTS, step, unpack
from tests.service.runtime.support import START, rigged

pytestmark = pytest.mark.parametrize(
    "stored", sorted(Path(__file__).parent.glob("format_*")), ids=lambda path: path.name
)


def table(text):
    return list(csv.DictReader(text.splitlines()))


async def test_every_sensor_goes_on_from_where_it_was(stored, tmp_path):
    last = json.loads((stored / "last_step.json").read_text())
    async with rigged(tmp_path, unpack(stored, tmp_path), START + 222) as rig:
        for name, runner in rig.service.runners.items():
            assert (await runner.recorder.events(1, ["start"]))[0].text.startswith("resumed from 20"), name
        await step(rig, 1)
        sensors = {each["name"]: each for each in (await rig.http.get("/api/v1/sensors")).json()}
        for name, values in last.items():
            now = {key: sensors[name]["estimates"][key]["value"] for key in values}
            assert now == pytest.approx(values, rel=0.03), name
        assert sensors["r1"]["quality"] == "good"
        batch = sensors["batches"]["batch"]
        assert (batch["number"], batch["parameters"]) == (2, {"residence": 61})
        statuses = [each["status"] for each in await rig.get("/samples")]
        assert statuses == ["applied", "withdrawn", "held", "applied"]
        # This one reaches back into steps that the older release took.
        late = await rig.sample(45.5, ago=120, variable="c", sd=0.5)
        assert late.json()["status"] == "applied"
        assert await rig.value("c") == pytest.approx(45.5, abs=0.5)
        assert rig.service.storage.problem is None
    assert not list(tmp_path.glob("*/*damaged*"))


@pytest.mark.parametrize("listing", EXPORTS)
async def test_the_records_read_as_they_did(stored, tmp_path, listing):
    then = table((stored / f"{listing}.csv").read_text())
    async with rigged(tmp_path, unpack(stored, tmp_path), START + 222) as rig:
        now = table(await rig.get(f"/{listing}", format="csv"))[-len(then) :]  # events have a new start
    columns = then[0].keys() - {"softgauge.format"}
    assert [{key: row[key] for key in columns} for row in now] == [
        {key: row[key] for key in columns} for row in then
    ]


def test_the_exports_replay(stored, tmp_path, softgauge):
    (tmp_path / "site.toml").write_text(unpack(stored, tmp_path))
    history, samples, out = stored / "history.csv", stored / "samples.csv", tmp_path / "out.csv"
    outcome = softgauge(
        "replay", tmp_path / "site.toml", history, "--sensor", "r1", "--samples", samples, "--out", out
    )
    assert outcome.code == 0, outcome.err
    live, replayed = ([float(row["c"]) for row in table(each.read_text())] for each in (history, out))
    if stored.name == "format_1":  # 0.1.0 had other rules for a jump, as in row 10, and for a sample
        assert replayed[-1] == pytest.approx(live[-1], abs=0.5)  # the sample's sd
        live, replayed = live[:10], replayed[:10]
    assert replayed == pytest.approx(live, rel=1e-3)
