"""Helpers for tests that need real data, a system package or a socket."""

import asyncio
import itertools
import os
import random
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("SOFTGAUGE_DATA", ROOT.parent / "shared" / "data"))
PUBLISHED_AT = {
    "tclab": "github.com/dowlinglab/pyomo-doe",
    "yeast": "github.com/PSenck/biomoni",
    "ivt": "github.com/mahdi1190/ph-ivt-soft-sensor",
    "inferential": "the repositories credited in docs/evidence.md",
    "exports": "the repositories credited in docs/evidence.md",
}
# The service closes an idle connection after 5 s. By default httpx would use it until that very moment.
HTTP_CLIENT = {"timeout": 60, "trust_env": False, "limits": httpx.Limits(keepalive_expiry=1)}


def real_data(name):
    """The folder of one measured data set, or a skip that says where it is published."""
    if not (DATA / name).is_dir():
        pytest.skip(f"no {name} data under SOFTGAUGE_DATA; it is published at {PUBLISHED_AT[name]}")
    return DATA / name


def missing(what):
    """Skip for want of a system package, unless this is CI, which installs them all."""
    if os.environ.get("SOFTGAUGE_REQUIRE_TOOLS"):
        pytest.fail(f"needs {what}")
    pytest.skip(f"needs {what}")


def tool(name):
    return shutil.which(name) or missing(f"{name} on the PATH")


def _own_ports():
    """This worker's share of the ports below those that the system hands out, such as for port 0."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    share = range(20_000 + worker, 32_768, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")))
    start = random.SystemRandom().randrange(len(share))  # keeps two runs on one machine apart
    return itertools.islice(itertools.cycle(share), start, None)


_PORTS = _own_ports()


def free_port():
    """A port that stays free while a process starts or restarts, because nobody else is given it."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port := next(_PORTS)))
            return port


async def until(condition, seconds=60):
    """Wait for a condition and return its value. The limit is generous: it only ends a failing test."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.01)
    return value


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


@contextmanager
def started(log, command, environment=()):
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | dict(environment))
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(60)
        process.kill()
        process.wait()
