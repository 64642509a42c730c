"""deploy/backup.py, as the runbook uses it."""

import io
import sqlite3
import stat
import subprocess
import sys
import tarfile
from contextlib import closing

import pytest

from softgauge.storage.database import lock_folder
from tests.deploy.support import DEPLOY
from tests.service.runtime.support import SENSOR, config, served
from tests.support import wait_until


def backup(action, folder, archive=b""):
    command = [sys.executable, "-I", "-S", DEPLOY / "backup.py", action, folder]
    return subprocess.run(command, input=archive, capture_output=True)


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != "lock")
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def tar_of(name):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo(name))
    return packed.getvalue()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state" / "state.db")) as database:
        database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE marks AS SELECT 'first' AS mark;")
    return tmp_path / "state"


@pytest.mark.slow
def test_a_backup_of_a_running_service_resumes_elsewhere(tmp_path):
    (tmp_path / "clients").mkdir()
    secured = 'listen = "127.0.0.1:0"\nsecurity = "sign"\nclients = "clients"'
    text = config(
        "period = 0.05",
        "[storage]\ncheckpoint_every = 0.1\n",
        signal_keys="frozen_after = 0\nstale_after = 60",
    )
    (tmp_path / "site.toml").write_text(text.replace("enabled = false", secured))
    old, new = tmp_path / "old", tmp_path / "new"

    def service(state):
        return served(tmp_path, "run", tmp_path / "site.toml", "--state-dir", state, SOFTGAUGE_TOKEN="")

    with service(old) as (_, http):
        http.headers["Authorization"] = bearer = f"Bearer {(old / 'token').read_text().strip()}"
        now = wait_until(lambda: (state := http.get(SENSOR).json())["quality"] == "good" and state)
        sample = {"variable": "c_a", "value": 1150, "taken_at": now["time"], "sd": 5}
        accepted = http.post(f"{SENSOR}/samples", json=sample).json()  # on the disk, and so is the history
        before = http.get(f"{SENSOR}/history", params={"end": now["time"], "points": 5000}).json()["time"]
        saved = backup("save", old)
        assert saved.returncode == 0, saved.stderr
        assert b"stop the service first" in backup("restore", old, saved.stdout).stderr

    assert backup("restore", new, saved.stdout).returncode == 0
    assert stat.S_IMODE((new / "opcua" / "server.key").stat().st_mode) == 0o600
    with service(new) as (_, http):
        http.headers["Authorization"] = bearer
        assert http.get(f"{SENSOR}/events?kinds=start").json()[0]["text"].startswith("resumed")
        history = http.get(f"{SENSOR}/history", params={"end": now["time"], "points": 5000}).json()
        assert history["time"] == before and len(before) >= 10
        # Only a sample that the sensor itself still holds can be withdrawn.
        assert http.delete(f"{SENSOR}/samples/{accepted['id']}").json()["status"] == "withdrawn"
    assert contents(new / "opcua") == contents(old / "opcua")


def test_a_restore_keeps_what_it_replaces_and_leaves_no_log_behind(folder):
    with closing(sqlite3.connect(folder / "state.db", isolation_level=None)) as database:
        database.execute("UPDATE marks SET mark = 'saved'")  # only in the write-ahead log so far
        archive = backup("save", folder).stdout
        database.execute("UPDATE marks SET mark = 'later'")
        crashed = contents(folder)
    for name, content in crashed.items():
        (folder / name).write_bytes(content)

    assert backup("restore", folder, archive).returncode == 0
    (kept,) = folder.glob("replaced-*")
    assert contents(kept) == crashed and "state.db-wal" in crashed
    with closing(sqlite3.connect(folder / "state.db")) as database:
        assert database.execute("SELECT mark FROM marks").fetchall() == [("saved",)]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda archive: b"",
        lambda archive: b"error: no such container\n",
        lambda archive: archive[: len(archive) // 2],
        lambda archive: archive[:-8] + bytes(4) + archive[-4:],
        lambda archive: tar_of("notes/other.txt"),
        lambda archive: tar_of("token"),
    ],
    ids=["empty", "text", "cut short", "wrong checksum", "other files", "no state"],
)
def test_a_spoilt_archive_changes_nothing(folder, spoil):
    archive, before = backup("save", folder).stdout, contents(folder)
    outcome = backup("restore", folder, spoil(archive))
    assert outcome.returncode == 1 and outcome.stderr.startswith(b"error: this is not a whole backup")
    assert contents(folder) == before


def test_a_restore_heeds_the_lock_of_the_service(folder):
    archive = backup("save", folder).stdout
    with closing(lock_folder(folder)):
        assert b"stop the service first" in backup("restore", folder, archive).stderr


def test_a_wrong_folder_or_a_damaged_database_gives_no_archive(folder):
    (folder / "history.db").write_bytes(b"not a database" * 100)
    for place, words in ((folder.parent, b"not a state folder"), (folder, b"history.db")):
        outcome = backup("save", place)
        assert (outcome.returncode, outcome.stdout) == (1, b"") and words in outcome.stderr
