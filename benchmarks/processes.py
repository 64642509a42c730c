"""Programs under test as child processes, with what they cost. Memory is read from Linux's /proc."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent


class Cost(NamedTuple):
    cpu: float
    """Seconds, of all threads, from the start of the interpreter."""
    megabytes: float


@contextmanager
def module(name, *arguments, **environment):
    """Runs `python -m`. If it is still running at the end, it is stopped."""
    command = [sys.executable, "-m", name, *map(str, arguments)]
    with subprocess.Popen(
        command, cwd=ROOT, env=os.environ | environment, stdout=subprocess.DEVNULL
    ) as child:
        try:
            yield child
        finally:
            child.terminate()
            try:
                child.wait(60)
            except subprocess.TimeoutExpired:
                child.kill()


def as_installed(folder):
    """The environment in which modules keep their bytecode, as pip leaves them. The first run writes it."""
    return {"PYTHONPYCACHEPREFIX": str(folder), "PYTHONDONTWRITEBYTECODE": ""}


def peak_megabytes(child):
    """Not from `rusage`, in which a child starts with the peak of its parent."""
    lines = Path(f"/proc/{child.pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), 0.0)


def finished(child):
    """Waits for its end."""
    peak = 0.0
    while True:
        peak = max(peak, peak_megabytes(child))
        pid, status, usage = os.wait4(child.pid, os.WNOHANG)
        if pid:
            break
        time.sleep(0.05)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, child.args)
    return Cost(usage.ru_utime + usage.ru_stime, peak)


def cost(name, *arguments, **environment):
    with module(name, *arguments, **environment) as child:
        return finished(child)
