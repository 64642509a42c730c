"""docs/tutorial.md, followed to the letter but for the ports."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import polars as pl
import pytest

from tests.support import ROOT, free_port, wait_until


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL)


def commands(page, language):
    lines = "".join(blocks(page, language)).replace("\\\n", "").splitlines()
    return [shlex.split(line.removeprefix("softgauge ")) for line in lines]


@pytest.fixture
def background():
    started = []

    def start(*arguments):
        started.append(subprocess.Popen([sys.executable, "-m", "softgauge", *map(str, arguments)]))

    yield start
    for process in reversed(started):
        process.terminate()
        process.wait()


@pytest.mark.slow
def test_from_an_empty_folder_to_a_calibrated_live_sensor(softgauge, background, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modbus, opcua, http = (free_port() for _ in range(3))
    page = (ROOT / "docs" / "tutorial.md").read_text()
    page = page.replace(":5020", f":{modbus}").replace(":4841", f":{opcua}")
    for text in blocks(page, "python") + blocks(page, "toml"):
        Path(text.split()[1]).write_text(text)
    for command in commands(page, "sh"):
        outcome = softgauge(*command)
        assert outcome.code == 0, outcome.err

    truth = pl.read_csv("tuesday.csv")["true_c_a"]
    before, after = (pl.read_csv(name) for name in ("before.csv", "after.csv"))
    assert np.abs((before["c_a"] - truth).to_numpy()).mean() > 50
    assert np.abs((after["c_a"] - truth).to_numpy()).mean() < 10
    assert (after["quality"] == "good").mean() > 0.98

    plant, check, run = commands(page, "console")
    background(*plant, "--modbus-port", modbus, "--opcua-port", opcua)
    wait_until(lambda: softgauge(*check).code == 0)
    background(*run, "--http", f"127.0.0.1:{http}", "--opcua", "127.0.0.1:0")

    def estimate():
        try:
            reply = httpx.get(f"http://127.0.0.1:{http}/api/v1/sensors/r101", trust_env=False).json()
        except httpx.TransportError:
            return None
        return reply["quality"] == "good" and reply["estimates"]["c_a"]["value"]

    assert wait_until(estimate, 300) == pytest.approx(truth[0], rel=0.05)
