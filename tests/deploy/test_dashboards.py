"""A real Prometheus scrapes the demo, and a secured service for what the demo lacks: TLS, writes, a fault."""

import itertools
import json
import re
import shutil
import time

import pytest
import yaml

from softgauge_estimators.sensor.quality import RULES
from tests.deploy.support import (
    ALERTS,
    DASHBOARDS,
    DEPLOY,
    Prometheus,
    alert_rules,
    load,
    replaced,
    validator,
    wait_for,
)
from tests.service.runtime.support import served
from tests.support import free_port, started, tool, wait_until

BUILT_IN = {"$__rate_interval": "1m", "$__range": "1h", "$__interval": "5s"}
each_dashboard = pytest.mark.parametrize(
    "dashboard", [json.loads(each.read_text()) for each in DASHBOARDS], ids=[each.stem for each in DASHBOARDS]
)


def enter_samples(http, name):
    """Two that agree with the estimate, so that the sensor has a record against the laboratory."""
    path = f"/api/v1/sensors/{name}"

    def enter_one_more():
        sensor = http.get(path).json()
        if sensor["quality"] != "bad":
            sample = {"value": sensor["estimates"]["temperature"]["value"], "taken_at": sensor["time"]}
            http.post(f"{path}/samples", json={"variable": "temperature", **sample})
        return http.get(f"{path}/validation").json()["variables"].get("temperature", {}).get("count", 0) > 1

    wait_until(enter_one_more, 240)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory, pod):
    """The site's configuration, sped up, with the demo as a second target."""
    program, folder = tool("prometheus"), tmp_path_factory.mktemp("prometheus")
    configuration, address = load(DEPLOY / "prometheus" / "prometheus.yml"), f"127.0.0.1:{free_port()}"
    (job,) = configuration["scrape_configs"]
    shutil.copy(ALERTS, folder)
    shutil.copy(pod.secrets / "tls.crt", folder / job["tls_config"]["ca_file"])
    with served(folder, "demo", "cstr", "htc", "--speed", 6, "--opcua", "127.0.0.1:0") as (_, demo):
        for name in ("cstr", "htc"):
            enter_samples(demo, name)
        configuration["global"] = {"scrape_interval": "3s", "evaluation_interval": "3s"}
        job["tls_config"]["server_name"] = job["static_configs"][0]["targets"][0].partition(":")[0]
        job["static_configs"] = [
            {"targets": [f"127.0.0.1:{pod.ports['https']}"], "labels": {"instance": "pod"}},
            {
                "targets": [demo.base_url.netloc.decode()],
                "labels": {"instance": "demo", "__scheme__": "http"},
            },
        ]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration))
        command = [program, f"--config.file={folder}/prometheus.yml", f"--web.listen-address={address}"]
        with started(folder / "server.log", [*command, f"--storage.tsdb.path={folder}/data"]) as process:
            server = Prometheus(address)
            wait_for(
                process,
                folder / "server.log",
                lambda: server.values("rate(softgauge_storage_errors_total[1m])") == [0, 0],
            )
            yield server


def choices(prometheus, dashboard):
    """Every way to set the dashboard's variables, with "All" where it is offered."""
    settings = [BUILT_IN]
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            settings, earlier = [], settings
            for known in earlier:
                values = prometheus.get(f"label/{label}/values", **{"match[]": replaced(selector, known)})
                values = [f"({'|'.join(values)})"] if variable.get("includeAll") else values
                settings += [known | {f"${variable['name']}": value} for value in values]
    return settings


def answers(prometheus, dashboard, target):
    """The labels of each series that comes back, asked for as the panel would."""
    now = time.time()
    path, span = (
        ("query", {})
        if target.get("instant")
        else ("query_range", {"start": now - 60, "end": now, "step": 3})
    )
    return [
        series["metric"]
        for known in choices(prometheus, dashboard)
        for series in prometheus.get(path, query=replaced(target["expr"], known), **span)["result"]
        if any(value != "NaN" for _, value in series.get("values") or [series["value"]])
    ]


def selectors(expression):
    promql, found = validator("promql_parser"), []

    def note(node):
        if isinstance(node := getattr(node, "vector_selector", node), promql.VectorSelector):
            found.append(node)

    promql.walk(promql.parse(replaced(expression, BUILT_IN)), note)
    assert found
    return found


@pytest.mark.slow
@each_dashboard
def test_every_query_returns_data_with_the_labels_that_it_shows(prometheus, dashboard):
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            try:
                found = wait_until(lambda target=target: answers(prometheus, dashboard, target))
            except AssertionError as error:
                pytest.fail(f"{panel['title']}: {target['expr']}: {error}")
            shown = re.findall(r"(?:\{\{|__data\.fields\.)(\w+)", json.dumps([target, panel["fieldConfig"]]))
            assert all(set(shown) <= set(labels) for labels in found), panel["title"]


@pytest.mark.slow
def test_the_fleet_counts_what_is_there(prometheus):
    panels = {each["title"]: each for each in json.loads(DASHBOARDS[0].read_text())["panels"]}

    def count(title, instance):
        return prometheus.values(panels[title]["targets"][0]["expr"].replace("$instance", instance))

    titles = "Services down", "Sources down", "Bad sensors", "Good sensors"
    wait_until(lambda: [count(title, "pod") for title in titles] == [[0], [2], [1], [0]])
    wait_until(lambda: [count(title, "demo") for title in titles] == [[0], [0], [0], [2]], 240)
    assert [count(title, "gone") for title in titles] == [[]] * 4  # never a reassuring 0


@pytest.mark.slow
def test_queries_and_alerts_select_only_metrics_labels_and_rules_that_exist(prometheus):
    """A misspelt name after `unless` or `or` would still return data, and promtool's cases could share it."""
    panels = [panel for each in DASHBOARDS for panel in json.loads(each.read_text())["panels"]]
    queries = [*alert_rules(), *(target for panel in panels for target in panel["targets"])]
    for query in queries:
        for selector in selectors(query["expr"]):
            if selector.name == "softgauge_task_restarts_total":  # absent until a task has failed
                continue
            labels = wait_until(lambda name=selector.name: prometheus.series(name))[0]["metric"]
            for matcher in selector.matchers.matchers:
                assert matcher.name in labels, query["expr"]
                assert matcher.name != "rule" or set(matcher.value.split("|")) <= set(RULES), query["expr"]


@pytest.mark.slow
def test_a_plc_that_is_switched_off_raises_its_alerts(prometheus):
    def raised():
        return {each["metric"]["alertname"] for each in prometheus.series('ALERTS{instance="pod"}')}

    expected = {f"Softgauge{name}" for name in ("SourceDown", "SignalBad", "SensorBad", "WritesFailing")}
    wait_until(lambda: expected <= raised())
    assert {rule["health"] for group in prometheus.get("rules")["groups"] for rule in group["rules"]} == {
        "ok"
    }


@each_dashboard
def test_no_panel_hides_another_or_shows_an_old_value_as_fresh(dashboard):
    cells = []
    for panel in dashboard["panels"]:
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        assert x + width <= 24
        cells += itertools.product(range(x, x + width), range(y, y + height))
        if panel["type"] in ("stat", "table"):
            assert all(target["instant"] for target in panel["targets"]), panel["title"]
        else:
            assert panel["fieldConfig"]["defaults"]["custom"]["spanNulls"] is False, panel["title"]
    assert len(cells) == len(set(cells))
