"""The command that makes the manual's screenshots."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import tool

DOCS = Path(__file__).parents[3] / "docs"


@pytest.mark.slow
def test_one_command_makes_every_screenshot_of_the_manual(tmp_path):
    tool("chromium")
    subprocess.run([sys.executable, DOCS / "figures.py", "operator-page", "--out", tmp_path], check=True)
    assert {each.name for each in tmp_path.iterdir()} == {
        each.name for each in DOCS.glob("images/operator-*")
    }
