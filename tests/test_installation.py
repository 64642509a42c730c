"""What a user installs is whole: the demo runs from a wheel and from a git URL, away from the checkout."""

import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx
import pytest

from tests.support import ROOT, free_port, tool, wait_until

pytestmark = pytest.mark.slow
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def wheel(folder):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT], check=True)
    return next(folder.glob("softgauge-*.whl"))


def git_url(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    tool("git")
    return f"git+{ROOT.as_uri()}"


def good_estimate(url):
    try:
        return httpx.get(f"{url}/api/v1/sensors/cstr").json()["quality"] == "good"
    except httpx.TransportError:
        return False


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_demo_runs_from_an_installed_copy(source, tmp_path):
    installed, url = tmp_path / "installed", f"http://127.0.0.1:{(port := free_port())}"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", installed, source(tmp_path)], check=True)
    # -S leaves the libraries on the path but not the .pth file that points to the checkout.
    python = [sys.executable, "-S"]
    paths = os.pathsep.join([str(installed), sysconfig.get_path("purelib")])
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": paths}}
    origin = subprocess.check_output(
        [*python, "-c", "import softgauge; print(softgauge.__file__)"], **options
    )
    assert Path(origin.decode().strip()).is_relative_to(installed)

    addresses = ["--http", f"127.0.0.1:{port}", "--opcua", f"127.0.0.1:{free_port()}"]
    command = [*python, installed / "bin/softgauge", "demo", "cstr", *addresses]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as demo:
        try:
            wait_until(lambda: demo.poll() is not None or good_estimate(url))
            for page in ("/", "/docs", "/metrics"):
                assert httpx.get(url + page).status_code == 200
        finally:
            demo.send_signal(signal.SIGTERM)
    assert demo.returncode == 0
