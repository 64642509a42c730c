"""docker-compose.yml without an engine: each service is a process with a loopback address of its own."""

import asyncio
import json
import re
import sys
from contextlib import ExitStack
from pathlib import PurePosixPath
from urllib.parse import urlsplit

import httpx
import pytest
from pymodbus.client import ModbusTcpClient

from tests.deploy.support import (
    BIN,
    COMPOSE,
    DASHBOARDS,
    DOCKERFILE,
    Prometheus,
    load,
    run,
    wait_for,
)
from tests.support import HTTP_CLIENT, ROOT, free_port, started, tool, wait_until

SERVICES = load(COMPOSE)["services"]
HOSTS = {"plant": "127.0.0.2", "softgauge": "127.0.0.3", "prometheus": "127.0.0.4"}


def mounts(name):
    """From the path in the container to the file or volume."""
    return {each.split(":")[1]: each.split(":")[0] for each in SERVICES[name].get("volumes", [])}


def mounted(name, path):
    (source,) = (
        ROOT / source / PurePosixPath(path).relative_to(target)
        for target, source in mounts(name).items()
        if PurePosixPath(path).is_relative_to(target)
    )
    return source


class Stack:
    """Only addresses and mounted paths are changed, so a wrong name, port or path fails here as well."""

    def __init__(self, folder):
        self.folder = folder
        self.ports = {port: free_port() for port in ("5020", "4841", "8000", "4840", "9090")}

    def local(self, name, text):
        text = re.sub(rf"\b({'|'.join(HOSTS)})(?=:\d)", lambda match: HOSTS[match[0]], text)
        text = re.sub(rf"\b({'|'.join(self.ports)})\b", lambda match: str(self.ports[match[0]]), text)
        if targets := "|".join(mounts(name)):
            text = re.sub(f"(?<![^=])({targets})", lambda match: f"{self.folder / name}{match[0]}", text)
        return text.replace("0.0.0.0", HOSTS[name])

    def start(self, name):
        service = SERVICES[name]
        for target, source in mounts(name).items():
            if source.startswith("."):
                (copy := self.folder / name / target[1:]).parent.mkdir(parents=True, exist_ok=True)
                copy.write_text(self.local(name, (ROOT / source).read_text()))
        if "build" in service:
            text = (ROOT / service["build"]["dockerfile"]).read_text()
            (entry,), default = map(json.loads, re.findall(r"^(?:ENTRYPOINT|CMD) (.*)", text, re.MULTILINE))
            program, arguments = BIN / entry, service.get("command", default)
        else:
            program, arguments = tool(name), service["command"]
        return started(
            self.folder / f"{name}.log", [program, *(self.local(name, each) for each in arguments)]
        )

    def is_healthy(self, name):
        _, program, *arguments = SERVICES[name]["healthcheck"]["test"]
        arguments = [self.local(name, each).replace("127.0.0.1", HOSTS[name]) for each in arguments]
        # The images of Prometheus and Grafana have BusyBox's wget.
        command = [sys.executable] if program == "python" else [tool("busybox"), program]
        return run(*command, *arguments).returncode == 0

    def published(self, name, port):
        (inside,) = (each.split(":")[2] for each in SERVICES[name]["ports"] if each.split(":")[1] == port)
        return f"{HOSTS[name]}:{self.ports[inside]}"


async def read_over_opcua(address):
    from asyncua import Client

    async with Client(f"opc.tcp://{address}", timeout=60) as client:
        return await client.get_node("ns=2;s=cstr.heartbeat").read_value()


@pytest.mark.slow
def test_the_stack_runs_as_local_processes(tmp_path):
    stack, processes = Stack(tmp_path), {}
    with ExitStack() as running:

        def up(name):
            assert not stack.is_healthy(name)
            processes[name] = running.enter_context(stack.start(name))
            wait_for(processes[name], tmp_path / f"{name}.log", lambda: stack.is_healthy(name))

        for name in HOSTS:
            assert set(SERVICES[name].get("depends_on", ())) <= set(processes)
            up(name)
        url = f"http://{stack.published('softgauge', '8000')}"
        http = running.enter_context(httpx.Client(base_url=url, **HTTP_CLIENT))
        assert http.get("/metrics", headers={"Host": "softgauge:8000"}).status_code == 200
        assert http.get("/metrics", headers={"Host": "elsewhere.example:8000"}).status_code == 403
        assert asyncio.run(read_over_opcua(stack.published("softgauge", "4840"))) > 0

        prometheus = Prometheus(stack.published("prometheus", "9090"))
        assert len(prometheus.get("rules")["groups"]) == 3
        wait_until(lambda: prometheus.values("softgauge_sensor_quality == 2"), 300)
        assert prometheus.values('softgauge_estimate{variable="c_a"}') == [pytest.approx(1105, rel=0.15)]
        with ModbusTcpClient(HOSTS["plant"], port=stack.ports["5020"], timeout=60) as plc:
            wait_until(lambda: plc.read_holding_registers(2).registers == [2])
            value = plc.convert_from_registers(
                plc.read_holding_registers(0, count=2).registers, plc.DATATYPE.FLOAT32
            )
        assert value == pytest.approx(1105, rel=0.15)

        processes["plant"].terminate()
        wait_until(lambda: len(prometheus.series('ALERTS{alertname="SoftgaugeSourceDown"}')) == 2)
        assert stack.is_healthy("softgauge")

        processes["softgauge"].terminate()
        assert processes["softgauge"].wait(60) == 0
        up("softgauge")
        assert http.get("/api/v1/sensors/cstr/events?kinds=start").json()[0]["text"].startswith("resumed")
    assert mounts("softgauge")["/var/lib/softgauge"] in load(COMPOSE)["volumes"]
    assert (tmp_path / "softgauge/var/lib/softgauge/token").exists()


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_confined_pinned_and_checked(name):
    service = SERVICES[name]
    assert all(each.startswith("127.0.0.1:") for each in service.get("ports", []))
    assert service["cap_drop"] == ["ALL"] and service["healthcheck"]["test"]
    image = service.get("image") or re.search(r"FROM (\S+)", DOCKERFILE.read_text())[1]
    assert re.search(r":v?\d+\.\d+\.\d+", image)
    for each in service.get("volumes", []):
        if each.startswith("."):  # Docker would make a folder of a file that is missing
            assert (ROOT / each.split(":")[0]).exists() and each.endswith(":ro")


def test_grafana_is_provisioned_with_this_prometheus_and_these_dashboards():
    provisioning = mounted("grafana", "/etc/grafana/provisioning")
    (source,) = load(provisioning / "datasources" / "prometheus.yml")["datasources"]
    url = urlsplit(source["url"])
    assert f"--web.listen-address=0.0.0.0:{url.port}" in SERVICES[url.hostname]["command"]
    scraping = load(mounted("prometheus", "/etc/prometheus/prometheus.yml"))
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]

    (provider,) = load(provisioning / "dashboards" / "softgauge.yml")["providers"]
    assert sorted(mounted("grafana", provider["options"]["path"]).iterdir()) == DASHBOARDS
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounted("grafana", home) in DASHBOARDS
    checked_against = json.loads((ROOT / "tests/peers/package.json").read_text())["dependencies"]
    assert SERVICES["grafana"]["image"].endswith(f":{checked_against['@grafana/schema']}")
