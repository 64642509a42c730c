"""The alert rules, under promtool."""

import re
from pathlib import Path

import pytest
import yaml

from tests.deploy.support import ALERTS, RUNBOOK, alert_rules, load, run
from tests.support import tool

CASES = Path(__file__).with_name("alert_cases.yml")


@pytest.mark.slow
def test_the_rules_fire_when_they_should_and_only_then():
    outcome = run(tool("promtool"), "test", "rules", CASES)
    assert outcome.returncode == 0, outcome.stdout


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["never fires", "does not wait"])
def test_the_cases_notice_a_fault_in_any_rule(tmp_path, fault):
    document, spoilt = load(ALERTS), set()
    for rule in (rule for group in document["groups"] for rule in group["rules"]):
        if fault == "never fires":
            rule["expr"] = "no_such_metric"
        elif not rule.pop("for", None):
            continue
        spoilt.add(rule["alert"])
    (tmp_path / "alerts.yml").write_text(yaml.safe_dump(document))
    (tmp_path / "cases.yml").write_text(yaml.safe_dump(load(CASES) | {"rule_files": ["alerts.yml"]}))
    outcome = run(tool("promtool"), "test", "rules", tmp_path / "cases.yml")
    assert outcome.returncode and set(re.findall(r"alertname: (\w+), time", outcome.stdout)) == spoilt


def test_every_alert_has_a_case_that_fires_and_one_that_does_not():
    checks = [check for case in load(CASES)["tests"] for check in case["alert_rule_test"]]
    fired = {
        (each["alertname"], alert["exp_labels"]["severity"])
        for each in checks
        for alert in each["exp_alerts"]
    }
    assert fired == {(rule["alert"], rule["labels"]["severity"]) for rule in alert_rules()}
    assert {each["alertname"] for each in checks if not each["exp_alerts"]} == {name for name, _ in fired}


def test_the_runbook_explains_every_alert():
    rows = re.findall(r"^\| `(Softgauge\w+)` \| ([\w, ]+) \|", RUNBOOK.read_text(), re.MULTILINE)
    listed = {(name, severity) for name, severities in rows for severity in severities.split(", ")}
    assert listed == {(rule["alert"], rule["labels"]["severity"]) for rule in alert_rules()}
