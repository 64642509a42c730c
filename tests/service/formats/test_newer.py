"""What a later release has stored is refused, and is still there afterwards."""

import asyncio
import sqlite3
from contextlib import closing

import pytest

from softgauge.config.opcua import OpcUaServerSettings
from softgauge.runtime.service import Service
from softgauge.servers.http.credentials import stored_token
from softgauge.servers.opcua.access import stored_identity
from softgauge.servers.preflight import load_installation
from softgauge.servers.process import published
from softgauge_drivers.exports import FORMAT
from softgauge_drivers.opcua.certificates import Identity
from softgauge_estimators.errors import InputError, OperationError
from softgauge_estimators.sensor import checkpoint
from tests.service.runtime.support import START, HandClock, config, rigged


async def first_life(folder):
    async with rigged(folder) as rig:
        await rig.step(20)
        await rig.sample(1100)
        for name in ("history", "samples"):
            (folder / f"{name}.csv").write_text(await rig.get(f"/{name}", format="csv"))
        return rig.runner.sensor.save()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("file", ["state.db", "history.db"])
async def test_a_newer_database_stops_the_start_before_anything_is_made(tmp_path, monkeypatch, file):
    monkeypatch.delenv("SOFTGAUGE_TOKEN", raising=False)
    await first_life(tmp_path)
    folder = tmp_path / "softgauge-state"
    with closing(sqlite3.connect(folder / file)) as connection:
        connection.execute("PRAGMA user_version = 1000")
    before, clock = contents(folder), HandClock()
    (tmp_path / "clients").mkdir()
    secured = {"enabled": True, "listen": "127.0.0.1:0", "security": "sign", "clients": "clients"}
    site = load_installation(tmp_path / "site.toml", opcua=secured, http={"listen": "127.0.0.1:0"})
    with pytest.raises(OperationError, match=f"{file} has format 1000, newer"):
        async with published(Service(site, lambda _: clock)):
            pass
    assert contents(folder) == before


async def test_a_newer_checkpoint_is_put_aside_whole(tmp_path, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(checkpoint.format_2, "VERSION", 1000)
        saved = await first_life(tmp_path)
    async with rigged(tmp_path, config(), START + 200) as rig:
        await rig.step()
        await rig.runner.save()
        text = (await rig.get("/events", kinds="start"))[0]["text"]
        assert text.startswith("started afresh, because the checkpoint has format 1000, newer")
        storage = rig.service.storage
        assert await storage.write(storage.state, "", lambda: storage.state.old_checkpoints("r1")) == [saved]


@pytest.mark.parametrize("name", ["history.csv", "samples.csv"])
def test_a_newer_export_is_not_replayed(tmp_path, softgauge, name):
    asyncio.run(first_life(tmp_path))
    path, out = tmp_path / name, tmp_path / "out.csv"
    path.write_text(path.read_text().replace(f",{FORMAT}\n", ",1000\n"))
    site, history, samples = (tmp_path / each for each in ("site.toml", "history.csv", "samples.csv"))
    outcome = softgauge("replay", site, history, "--samples", samples, "--out", out)
    assert outcome.code == 2 and f"{name} has format 1000, newer" in outcome.err
    assert not out.exists()


@pytest.mark.parametrize("name", ["token", "server.der", "server.key"])
def test_credentials_in_an_unknown_form_are_refused_and_never_replaced(tmp_path, name):
    def load():
        return stored_token(tmp_path), stored_identity(OpcUaServerSettings(), tmp_path).certificate

    (tmp_path / "token").write_text("a-token\n")
    identity = Identity.create("urn:stored", ["localhost"])
    identity.save(tmp_path / "server.der", tmp_path / "server.key")
    token, certificate = load()
    assert (token.get_secret_value(), certificate) == ("a-token", identity.certificate)
    (tmp_path / name).write_text("version = 2\nsecret = 'something'\n")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=name):
        load()
    assert contents(tmp_path) == before
