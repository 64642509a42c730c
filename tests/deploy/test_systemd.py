"""The unit's own command, with a socket of ours in place of systemd's."""

import re
import resource
import shlex
import signal
import socket
import sys

import httpx
import pytest

from softgauge_estimators.native.jit import EVALUATIONS_BEFORE_COMPILING
from tests.deploy.support import BIN, UNIT, replaced, run, wait_for
from tests.service.runtime.support import SENSOR, config
from tests.support import HTTP_CLIENT, free_port, started, wait_until

SETTINGS = dict(re.findall(r"^(\w+)=(.*)", UNIT.read_text(), re.MULTILINE))
pytestmark = pytest.mark.slow


@pytest.fixture
def command(tmp_path):
    places = {
        "/opt/softgauge/current/bin": BIN,
        "/etc/softgauge": tmp_path,
        f"/var/lib/{SETTINGS['StateDirectory']}": tmp_path / "state",
    }
    return [replaced(word, places) for word in shlex.split(SETTINGS["ExecStart"])]


def test_it_reports_readiness_feeds_the_watchdog_and_survives_its_bite(tmp_path, command):
    assert SETTINGS["Type"] == "notify"
    address, log = f"127.0.0.1:{free_port()}", tmp_path / "log"
    tables = f'[http]\nlisten = "{address}"\n[storage]\ncheckpoint_every = 0.1\n'
    (tmp_path / "softgauge.toml").write_text(config("period = 0.1", tables))
    name = f"softgauge-test-{address}"
    environment = {
        "NOTIFY_SOCKET": f"@{name}",
        "WATCHDOG_USEC": f"{SETTINGS['WatchdogSec'].removesuffix('s')}000000",
        **dict([SETTINGS["Environment"].split("=")]),
    }
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager,
        httpx.Client(base_url=f"http://{address}", **HTTP_CLIENT) as http,
    ):
        manager.bind(f"\0{name}")
        manager.settimeout(240)

        def hear(message):
            for _ in range(1000):
                if manager.recv(100).decode() == message:
                    return
            pytest.fail(f"never heard {message}")

        def bitten():
            with started(log, command, environment) as process:
                resource.prlimit(process.pid, resource.RLIMIT_CORE, (int(SETTINGS["LimitCORE"]),) * 2)
                hear("READY=1")
                assert http.get("/healthz").status_code == 200  # at once: a later unit relies on it
                for _ in range(3):
                    hear("WATCHDOG=1")
                wait_until(lambda: http.get(SENSOR).json()["step"] > 20)
                process.send_signal(signal.SIGABRT)
                status = process.wait(60)
            assert "Fatal Python error: Aborted" in log.read_text()
            return status

        # Python prints the stacks of running threads without a lock, and now and then crashes doing so.
        statuses = (bitten() for _ in range(5))
        assert next((each for each in statuses if each != -signal.SIGSEGV), None) == -signal.SIGABRT
        assert "run_forever" in log.read_text()

        with started(log, command, environment) as process:
            hear("READY=1")
            assert http.get(f"{SENSOR}/events?kinds=start").json()[0]["text"].startswith("resumed")
            process.terminate()
            hear("STOPPING=1")
            assert process.wait(60) == 0
    assert (tmp_path / "state" / "state.db").exists()


def test_a_mistake_in_the_configuration_is_not_restarted(tmp_path, command):
    (tmp_path / "softgauge.toml").write_text(config('estimater = "ekf"'))
    outcome = run(*command)
    assert "estimater" in outcome.stdout
    assert outcome.returncode == int(SETTINGS["RestartPreventExitStatus"])


@pytest.mark.parametrize(("setting", "warnings"), [(SETTINGS["MemoryDenyWriteExecute"], 0), ("yes", 1)])
def test_the_unit_allows_machine_code_and_a_ban_costs_one_line(tmp_path, command, setting, warnings):
    ban = "import ctypes, os, sys\nif not ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):\n"
    ban += "    os.execv(sys.argv[1], sys.argv[1:])"
    launcher = [sys.executable, "-c", ban] * (setting == "yes")  # PR_SET_MDWE, as systemd sets it
    if launcher and "ran" not in run(*launcher, sys.executable, "-c", "print('ran')").stdout:
        pytest.skip("Linux has PR_SET_MDWE from 6.3")
    address, log = f"127.0.0.1:{free_port()}", tmp_path / "log"
    keys = 'period = 0.005\nquality.give_up_after = "1 h"'
    text = config(keys, f'[http]\nlisten = "{address}"\n', signal_keys='stale_after = "1 h"')
    (tmp_path / "softgauge.toml").write_text(text)
    with (
        started(log, launcher + command, {}) as process,
        httpx.Client(base_url=f"http://{address}", **HTTP_CLIENT) as http,
    ):
        wait_for(process, log, lambda: http.get(SENSOR).json()["step"] > 2 * EVALUATIONS_BEFORE_COMPILING)
        assert http.get(SENSOR).json()["estimates"]["c_a"]["value"] > 0
        process.terminate()
        assert process.wait(60) == 0
    assert log.read_text().count("the equations are interpreted") == warnings
