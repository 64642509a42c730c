"""The tutorial of docs/learn.md, followed to the letter but for the ports."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import polars as pl
import pytest

from tests.support import HTTP_CLIENT, ROOT, free_port, started, wait_until


def lines(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", page, re.MULTILINE | re.DOTALL)).splitlines()


@pytest.mark.slow
def test_from_a_historian_export_to_a_live_sensor(softgauge, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "learn.md").read_text()
    Path("export.py").write_text("\n".join(lines(page, "python")))
    truth = runpy.run_path("export.py")["butane"][6480:]
    for line in lines(page, "sh"):
        outcome = softgauge(*shlex.split(line)[1:])
        assert (outcome.code, "warning" in outcome.out) == (0, False), outcome
    assert (pl.read_csv("estimates.csv")["butane"] - truth).abs().mean() < 0.05

    init, edit, plant, run = lines(page, "console")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["bash", "-ec", f"{init}\n{edit}"], env=os.environ | {"PATH": path}, check=True)
    modbus, opcua, http = (free_port() for _ in range(3))
    rehearsal = Path("rehearsal.toml")
    rehearsal.write_text(rehearsal.read_text().replace(":5020", f":{modbus}").replace(":4841", f":{opcua}"))
    plant = f"{plant.removesuffix('&')} --modbus-port {modbus} --opcua-port {opcua}"
    run = f"{run} --http 127.0.0.1:{http} --opcua 127.0.0.1:0"

    def estimate():
        try:
            with httpx.Client(**HTTP_CLIENT) as client:
                reply = client.get(f"http://127.0.0.1:{http}/api/v1/sensors/butane").json()
        except httpx.TransportError:
            return None
        return reply["estimates"]["butane"]["value"]

    with (
        started(tmp_path / "plant.log", [sys.executable, "-m", *shlex.split(plant)]),
        started(tmp_path / "run.log", [sys.executable, "-m", *shlex.split(run)]),
    ):
        assert wait_until(estimate) == pytest.approx(2, abs=0.3)
