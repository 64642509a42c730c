"""Every deployment file passes a validator that we did not write, and fails it once it is broken."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tests.deploy.support import (
    ALERTS,
    BIN,
    COMPOSE,
    DASHBOARDS,
    DEPLOY,
    DOCKERFILE,
    MANIFEST,
    UNIT,
    run,
    validator,
)
from tests.peers import HERE as PEERS
from tests.support import missing, tool

SERIAL = UNIT.with_name("serial.conf")


def program(name):
    return BIN / name if (BIN / name).exists() else missing(f"{name}: install softgauge[validators]")


def compose(path):
    # The package's launcher exits with 0 whatever the program said. `config` needs no engine, and gets none.
    binary = Path(validator("compose").__file__).with_name("docker-compose")
    apart = {"DOCKER_HOST": f"unix://{path.parent}/no-engine", "DOCKER_CONFIG": str(path.parent)}
    return run(binary, "--file", path, "config", "--quiet", env=apart)


def compose_schema(path):
    return run(program("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", path)


def hadolint(path):
    return run(program("hadolint"), path)


def kubernetes(path):
    return run(program("kubernetes-validate"), "--strict", path)  # without that, misspelt keys pass


def systemd(path):
    """The unit, or the unit with a drop-in. Its program must exist, and without the flag a typo passes."""
    unit = path.with_name(UNIT.name)
    text = (path if path == unit else UNIT).read_text()
    unit.write_text(text.replace("/opt/softgauge/current/bin", str(BIN)))
    if path != unit:
        Path(f"{unit}.d").mkdir(exist_ok=True)
        shutil.copy(path, f"{unit}.d")
    outcome = run(tool("systemd-analyze"), "verify", "--recursive-errors=no", unit)
    outcome.returncode |= bool(outcome.stdout)  # a drop-in's mistakes are only printed
    return outcome


def exposure(path):
    return run(tool("systemd-analyze"), "security", "--offline=true", "--threshold=15", path)


def prometheus_config(path):
    shutil.copy(ALERTS, path.parent)
    path.with_name("softgauge-ca.crt").touch()
    return run(tool("promtool"), "check", "config", path)


def prometheus_rules(path):
    return run(tool("promtool"), "check", "rules", path)


def grafana(path):
    modules = PEERS / "node_modules"
    if not (modules / "@grafana" / "schema").is_dir():
        missing("@grafana/schema: run `npm ci` in tests/peers")
    if not (link := path.with_name("node_modules")).exists():
        link.symlink_to(modules)
    dashboard = json.loads(path.read_text())
    lines = [
        Path(__file__).with_name("dashboard_types.ts").read_text(),
        f"dashboard({json.dumps(dashboard)});",
    ]
    for panel in dashboard["panels"]:  # the dashboard's type leaves these two open
        options, custom = panel["options"], panel["fieldConfig"]["defaults"].get("custom", {})
        lines.append(f"panel({json.dumps(panel['type'])}, {json.dumps(options)}, {json.dumps(custom)});")
    path.with_suffix(".ts").write_text("\n".join(lines))
    flags = "--noEmit --strict --skipLibCheck --moduleResolution bundler --module esnext --target es2022"
    compiler = tool("node"), modules / "typescript" / "bin" / "tsc"
    return run(*compiler, *flags.split(), "--typeRoots", os.devnull, path.with_suffix(".ts"), cwd=path.parent)


FLEET, SENSOR, SERVICE = DASHBOARDS
CASES = [
    (compose, COMPOSE, "plant: {condition", "plnt: {condition", "plnt"),
    (compose_schema, COMPOSE, "stop_grace_period", "stop_grace_priod", "stop_grace_priod"),
    (hadolint, DOCKERFILE, "USER 10001:10001", "USER root", "DL3002"),
    (kubernetes, MANIFEST, "readOnlyRootFilesystem", "readonlyRootFilesystem", "readonlyRootFilesystem"),
    (systemd, UNIT, "WatchdogSec", "WatchDogSec", "WatchDogSec"),
    (systemd, SERIAL, "SupplementaryGroups", "SupplementaryGroup", "SupplementaryGroup"),
    (exposure, UNIT, "CapabilityBoundingSet=\n", "", "Overall exposure"),
    (prometheus_config, DEPLOY / "prometheus" / "prometheus.yml", "ca_file", "cafile", "cafile"),
    (prometheus_config, DEPLOY / "compose" / "prometheus.yml", "[alerts.yml]", "[alert.yml]", "alert.yml"),
    (prometheus_rules, ALERTS, "changes(", "change(", "unknown function"),
    (grafana, SERVICE, '"gridPos"', '"gridPoss"', "gridPoss"),
    (grafana, SENSOR, '"spanNulls"', '"spanNull"', "spanNull"),
    (grafana, FLEET, '"absolute"', '"absolut"', "absolut"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("validate", "original", "right", "wrong", "complaint"),
    CASES,
    ids=[f"{each[0].__name__}-{each[1].name}" for each in CASES],
)
def test_it_passes_and_a_broken_copy_does_not(tmp_path, validate, original, right, wrong, complaint):
    copy, text = tmp_path / original.name, original.read_text()
    copy.write_text(text)
    outcome = validate(copy)
    assert outcome.returncode == 0, outcome.stdout

    copy.write_text(text.replace(right, wrong))
    outcome = validate(copy)
    assert outcome.returncode != 0 and complaint in outcome.stdout, outcome.stdout
