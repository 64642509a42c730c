"""`run` and `demo` as a user starts them."""

import asyncio
import itertools
import json
import random
import re
import resource
import signal
import socket
import ssl
import stat
import subprocess
import sys
import threading
from datetime import datetime

import httpx
import pytest

from softgauge.servers.http.credentials import stored_token
from softgauge_drivers.opcua.certificates import Identity
from softgauge_estimators.plants import PLANTS
from tests.service.runtime.support import SENSOR, TOKEN, command, config, served
from tests.support import free_port, until, wait_until

slow = pytest.mark.slow
CSTR = "/api/v1/sensors/cstr"


@pytest.fixture
def quick(tmp_path):
    """A reactor at rest, stepped twenty times a second."""

    def write(tables=""):
        rules = "frozen_after = 0\nstale_after = 60"
        (tmp_path / "site.toml").write_text(config("period = 0.05", tables, signal_keys=rules))
        return tmp_path / "site.toml"

    return write


def state_when(http, path, condition):
    return wait_until(lambda: condition(state := http.get(path).json()) and state)


def good(http, path=SENSOR):
    return state_when(http, path, lambda state: state["quality"] == "good")


@pytest.mark.parametrize("server", ["--http", "--opcua"])
@pytest.mark.parametrize("verb", ["run", "demo"])
def test_a_port_in_use_is_one_line(softgauge, tmp_path, quick, verb, server):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        ports = {"--http": "127.0.0.1:0", "--opcua": "127.0.0.1:0", server: address}
        outcome = softgauge(verb, quick() if verb == "run" else "cstr", *itertools.chain(*ports.items()))
    assert outcome.code == 1
    assert re.fullmatch(
        f"error: the .* server cannot listen on {address}: Address already in use\n", outcome.err
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cstrr"], "did you mean 'cstr'"),
        (["cstr", "--speed", "0"], "--speed"),
        (["cstr", "--http", "8000"], "HOST:PORT"),
        (["cstr", "--http", "0.0.0.0:8000", "--opcua", "nonsense"], "allow_insecure"),
    ],
)
def test_wrong_options_exit_with_2(softgauge, arguments, words):
    outcome = softgauge("demo", *arguments)
    assert outcome.code == 2 and words in outcome.err


def test_a_generated_token_is_private_and_lasts(tmp_path):
    token = stored_token(tmp_path)
    assert stored_token(tmp_path) == token and len(token.get_secret_value()) > 40
    assert stat.S_IMODE((tmp_path / "token").stat().st_mode) == 0o600


@slow
def test_the_demo_shows_one_step_everywhere_and_obeys_its_buttons(tmp_path):
    from asyncua import Client

    async def compare(http):
        async with Client(f"opc.tcp://{opcua}", timeout=60) as client:
            index = await client.get_namespace_index("urn:softgauge")
            node = client.get_node(f"ns={index};s=cstr.c_a")
            for _ in range(500):
                before, value, text, after = (
                    *(http.get(CSTR).json(), await node.read_data_value()),
                    *(http.get("/metrics").text, http.get(CSTR).json()),
                )
                if before["step"] == after["step"]:
                    break
            past = await node.read_raw_history(datetime.fromisoformat("2000-01-01T00:00Z"), numvalues=3)
        (scraped,) = re.findall(r'softgauge_estimate\{.*variable="c_a"\} (.*)', text)
        assert before["estimates"]["c_a"]["value"] == value.Value.Value == float(scraped)
        assert datetime.fromisoformat(before["time"]) == value.SourceTimestamp
        stored = http.get(f"{CSTR}/history").json()["estimates"]["c_a"]["value"]
        assert [each.Value.Value for each in past] == stored[:3]

    opcua, plant = f"127.0.0.1:{free_port()}", "/api/v1/demo/cstr"
    with served(tmp_path, "demo", "cstr", "--speed", 30, "--opcua", opcua) as (process, http):
        state = good(http, CSTR)
        truth = http.get(f"{plant}/truth", params={"start": state["time"], "end": state["time"]}).json()[
            "truth"
        ]
        assert abs(state["estimates"]["c_a"]["value"] - truth["c_a"][0]) < 3 * state["estimates"]["c_a"]["sd"]
        assert state["signals"]["temperature"]["electrical"] == {
            "value": pytest.approx(10, abs=0.1),
            "unit": "mA",
        }
        assert state["signals"]["temperature"]["instrument"] == {
            "value": pytest.approx(37.5, abs=0.5),
            "unit": "degC",
        }
        assert http.get(plant).json()["formula"]["c_a"] == pytest.approx(1105, rel=0.01)
        asyncio.run(compare(http))

        assert http.post(plant, json={"link_cut": True}, headers={"Authorization": ""}).status_code == 401
        assert http.post(plant, json={"link_cut": True, "upsets": {"x": True}}).status_code == 422
        http.post(plant, json={"broken_wires": {"temperature": True}})
        state_when(http, CSTR, lambda state: state["signals"]["temperature"]["reason"] == "fault code 32767")
        http.post(plant, json={"broken_wires": {"temperature": False}, "link_cut": True})
        state_when(http, CSTR, lambda state: "coasting" in state["rules"])
        http.post(plant, json={"link_cut": False, "upsets": {"Halve the feed": True}})
        halved = pytest.approx(0.00134, rel=0.05)
        state_when(http, CSTR, lambda state: state["signals"]["feed_flow"]["value"] == halved)
        good(http, CSTR)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    output = (tmp_path / "log").read_text()
    assert re.search(r"estimate +sd +truth", output) and "Traceback" not in output and TOKEN not in output


@slow
def test_the_demo_without_arguments_runs_every_plant_to_good(tmp_path):
    with served(tmp_path, "demo", "--opcua", "127.0.0.1:0") as (_, http):
        assert [each["name"] for each in http.get("/api/v1/sensors").json()] == list(PLANTS)
        for name in PLANTS:
            good(http, f"/api/v1/sensors/{name}")


@slow
def test_a_stopped_simulator_ends_good_within_three_periods_and_a_restart_mends_it(tmp_path, softgauge):
    modbus, opcua = free_port(), free_port()
    text = softgauge("init", "cstr").out.replace(":5020", f":{modbus}").replace(":4841", f":{opcua}")
    (tmp_path / "site.toml").write_text(text.replace('"6 s"', '"0.5 s"'))
    simulator = "simulate", "cstr", "--serve", "--speed", 12, "--modbus-port", modbus, "--opcua-port", opcua
    with served(tmp_path, "run", tmp_path / "site.toml", "--opcua", "127.0.0.1:0") as (_, http):
        assert http.get(CSTR).json()["rules"][0] == "no_data"
        with command(tmp_path / "simulator.log", *simulator) as process:
            good(http, CSTR)
            process.kill()
            process.wait()
            stopped = http.get(CSTR).json()["step"]
        assert state_when(http, CSTR, lambda state: state["step"] >= stopped + 3)["quality"] != "good"
        with command(tmp_path / "simulator.log", *simulator):
            assert good(http, CSTR)["estimates"]["c_a"]["value"] == pytest.approx(1105, rel=0.2)


@slow
def test_no_acknowledged_sample_is_lost_to_kill_9(tmp_path, quick):
    chance, acknowledged, path = random.Random(1), set(), quick("[storage]\ncheckpoint_every = 0.05\n")
    for life in range(6):
        with served(tmp_path, "run", path) as (process, http):
            listed = http.get(f"{SENSOR}/samples", params={"limit": 10_000}).json()
            assert acknowledged <= {each["id"] for each in listed}
            if life:
                assert http.get(f"{SENSOR}/events?kinds=start").json()[0]["text"].startswith("resumed")
                # Only a sample that the sensor itself still holds can be withdrawn.
                assert http.delete(f"{SENSOR}/samples/{latest}").json()["status"] == "withdrawn"  # noqa: F821
            taken_at = state_when(http, SENSOR, lambda state: state["quality"] != "bad")["time"]
            killer = threading.Timer(chance.uniform(0, 0.3), process.kill)
            with pytest.raises(httpx.TransportError):
                for number in itertools.count():
                    body = {"variable": "c_a", "value": 1100 + number / 100, "taken_at": taken_at, "sd": 50}
                    reply = http.post(f"{SENSOR}/samples", json=body)
                    assert reply.status_code == 201, reply.text
                    acknowledged.add(latest := reply.json()["id"])  # noqa: F841
                    if not number:
                        killer.start()
    assert "damaged" not in (tmp_path / "log").read_text()


@slow
def test_systemd_hears_of_readiness_life_and_a_clean_stop(tmp_path, quick):
    name = f"softgauge-test-{free_port()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(120)
        heard = []

        def listen():
            while "STOPPING=1" not in heard:
                heard.append(manager.recv(100).decode())

        threading.Thread(target=listen, daemon=True).start()
        environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
        with served(tmp_path, "run", quick(), "--log-format=json", **environment) as (process, http):
            wait_until(lambda: "READY=1" in heard and heard.count("WATCHDOG=1") > 3)
            last_seen = good(http)
            process.terminate()
            assert process.wait(60) == 0
        wait_until(lambda: "STOPPING=1" in heard)
    assert [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()][-1][
        "message"
    ] == "stopped"
    with served(tmp_path, "run", quick()) as (_, http):
        history = http.get(f"{SENSOR}/history", params={"end": last_seen["time"], "points": 5000}).json()
        assert len(history["time"]) == last_seen["step"]


@slow
def test_tls_and_a_disk_that_fills_up(tmp_path, quick):
    Identity.create("urn:test", ["127.0.0.1"]).save(tmp_path / "cert.pem", tmp_path / "key.pem")
    path = quick(
        '[http]\ncertificate = "cert.pem"\nprivate_key = "key.pem"\n[storage]\ncheckpoint_every = 0.1\n'
    )
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    with served(tmp_path, "run", path, scheme="https", verify=trust) as (process, http):
        assert 'certificate_expiry_timestamp_seconds{owner="http"}' in http.get("/metrics").text
        with pytest.raises(httpx.TransportError):
            httpx.get(http.base_url.copy_with(scheme="http"))
        usual = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (20_000, usual[1]))
        state_when(http, "/api/v1/overview", lambda overview: overview["storage_problem"])
        good(http)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, usual)
        state_when(http, "/api/v1/overview", lambda overview: not overview["storage_problem"])


async def test_a_request_that_never_ends_is_cut_off(rig, monkeypatch):
    from pydantic import SecretStr

    from softgauge.host.sockets import bind
    from softgauge.servers.http import app, server

    monkeypatch.setattr(server, "REQUEST_SECONDS", 0.2)
    with bind("127.0.0.1:0", "test") as listener:
        async with server.serving(app.build_app(rig.service, SecretStr(TOKEN)), listener, None):
            head = f"POST {SENSOR}/reset HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
            for sent in ("", head, f"{head}Content-Length: 10\r\n\r\n{{"):
                reader, writer = await asyncio.open_connection(*listener.getsockname())
                writer.write(sent.encode())
                await until(lambda reader=reader: reader.at_eof() or reader.exception())
                writer.close()
    assert await rig.get("/events", kinds="reset") == []


@slow
def test_schemathesis_finds_no_server_error(tmp_path):
    pytest.importorskip("schemathesis")
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.name" = "htc"\n')
    with served(tmp_path, "demo", "htc", "--speed", 10, "--opcua", "127.0.0.1:0") as (_, http):
        checks = "not_a_server_error,response_schema_conformance,status_code_conformance,ignored_auth"
        options = "--checks", checks, "--max-examples", "15", "--seed", "1", "--phases", "coverage,fuzzing"
        found = subprocess.run(
            [
                *(sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()", "run"),
                *(f"{http.base_url}/openapi.json", "-H", f"Authorization: Bearer {TOKEN}", *options),
                *("--request-timeout", "60", "--suppress-health-check", "all"),
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert found.returncode == 0, found.stdout[-6000:]
        assert http.get("/api/v1/sensors/htc/events?kinds=reset").json()
    assert " error " not in (tmp_path / "log").read_text()
