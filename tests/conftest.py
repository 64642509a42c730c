import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from typing import NamedTuple

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from softgauge.cli import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Hypothesis also draws the constants of every loaded module of ours, and has no setting for that.

    Unless they are fixed here, a test's examples depend on what its worker happened to run before it.
    """
    constants = providers._get_local_constants()
    providers._get_local_constants = lambda: constants


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def softgauge(capsys):
    """Run a command in this process, as the shell would."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
