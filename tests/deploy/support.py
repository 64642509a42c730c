"""The deployment files, and local stand-ins for the containers that they describe."""

import importlib
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import yaml

from tests.support import ROOT, missing, tool, wait_until

DEPLOY = ROOT / "deploy"
COMPOSE = ROOT / "docker-compose.yml"
DOCKERFILE = DEPLOY / "Dockerfile"
MANIFEST = DEPLOY / "kubernetes" / "softgauge.yaml"
UNIT = DEPLOY / "systemd" / "softgauge.service"
ALERTS = DEPLOY / "prometheus" / "alerts.yml"
DASHBOARDS = sorted((DEPLOY / "grafana" / "dashboards").glob("*.json"))
RUNBOOK = ROOT / "docs" / "runbook.md"
BIN = Path(sys.executable).parent


def load(path):
    return yaml.safe_load(path.read_text())


def alert_rules():
    return [rule for group in load(ALERTS)["groups"] for rule in group["rules"]]


def validator(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        return missing(f"{module}: install softgauge[validators]")


def run(*command, **options):
    """The outcome, with both streams in `stdout`."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run([str(each) for each in command], **streams | options)


def replaced(text, changes):
    """In one pass, so that no replacement is replaced again."""
    pattern = "|".join(map(re.escape, sorted(changes, key=len, reverse=True)))
    return re.sub(pattern, lambda match: str(changes[match[0]]), text)


def wait_for(process, log, condition):
    """Until the condition holds. A process that ends first fails the test with its log."""

    def holds():
        assert process.poll() is None, log.read_text()
        with suppress(httpx.TransportError):
            return condition()

    return wait_until(holds, 240)


class Prometheus:
    def __init__(self, address):
        self._url = f"http://{address}/api/v1"

    def get(self, path, **parameters):
        """Nothing while the server starts."""
        reply = httpx.get(f"{self._url}/{path}", params=parameters, timeout=60, trust_env=False)
        assert reply.status_code in (200, 503), f"{parameters}: {reply.text}"
        return reply.json()["data"] if reply.is_success else {}

    def series(self, expression):
        return self.get("query", query=expression).get("result", [])

    def values(self, expression):
        return [float(each["value"][1]) for each in self.series(expression)]


def make_secrets(folder):
    """By the runbook's own commands."""
    tool("openssl")
    (commands,) = re.findall(r"```sh\n(.*?)```", RUNBOOK.read_text(), re.DOTALL)
    outcome = run("sh", "-ec", commands, cwd=folder)
    assert outcome.returncode == 0, outcome.stdout
