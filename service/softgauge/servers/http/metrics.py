"""Prometheus metrics, made from the last steps when they are scraped."""

import threading
from collections.abc import Iterator
from itertools import chain

from fastapi import Request, Response
from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from softgauge.host.tick_priority import give_way
from softgauge.runtime.service import Service
from softgauge.servers.http.lab_metrics import LabMetrics
from softgauge.servers.http.metric_family import Family, Row
from softgauge.servers.http.routing import router
from softgauge.servers.http.status_routes import VERSION

routes = router("service", prefix="")
_one_scrape = threading.Lock()
"""Several at once would be no quicker, and each would compete with the loop."""


@routes.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def read_metrics(request: Request) -> Response:
    """In the text format of Prometheus. A bad estimate is absent."""
    with _one_scrape:
        text = request.app.state.metrics.text()
    return Response(text, media_type="text/plain; version=0.0.4; charset=utf-8")


class Exposition(Collector):
    """All metrics of one service. `text` says what `collect` does, in a fraction of the library's time."""

    def __init__(self, service: Service, http_expiry: float | None, opcua_expiry: float | None) -> None:
        self._service = service
        self._laboratory = LabMetrics(service.runners)
        self._http_expiry = http_expiry
        self._opcua_expiry = opcua_expiry
        self._others = _ProcessAndTimings(service)

    def text(self) -> bytes:
        return "".join(each.text() for each in self._families()).encode(errors="replace") + generate_latest(
            self._others
        )

    def collect(self) -> Iterator[Metric]:
        yield from (each.metric() for each in self._families())
        yield from self._others.collect()

    def _families(self) -> Iterator[Family]:
        for row in chain(self._sensors(), self._laboratory.rows(), self._service_health()):
            give_way()
            yield Family(*row)

    def _sensors(self) -> Iterator[Row]:
        runners = self._service.runners
        steps = {name: runner.view() for name, runner in runners.items()}
        results = [(name, step.result) for name, step in steps.items()]
        estimates = [
            ((name, each.name, each.unit), each.kind, value, sd, quality)
            for name, result in results
            for each, value, sd, quality in zip(
                result.variables, result.values, result.sds, result.qualities, strict=True
            )
        ]
        yield (
            "estimate",
            "An estimate; absent while it is bad.",
            "sensor variable unit",
            ((labels, value) for labels, _, value, _, _ in estimates),
        )
        yield (
            "estimate_sd",
            "One standard deviation of an estimate.",
            "sensor variable unit",
            ((labels, sd) for labels, _, _, sd, _ in estimates),
        )
        yield (
            "advice_quality",
            "Of advice, which can be worse than its sensor: 2 good, 1 uncertain, 0 bad.",
            "sensor variable",
            ((labels[:2], quality.code) for labels, kind, _, _, quality in estimates if kind == "advice"),
        )
        yield (
            "sensor_quality",
            "2 good, 1 uncertain, 0 bad.",
            "sensor",
            (([name], result.quality.code) for name, result in results),
        )
        yield (
            "quality_rule",
            "1 for each rule, such as model_mismatch, that keeps a sensor from being good.",
            "sensor rule",
            (([name, rule], 1) for name, result in results for rule in dict.fromkeys(result.rules)),
        )
        yield (
            "alerts",
            "Warnings about the process that the model is raising.",
            "sensor",
            (([name], len(result.alerts)) for name, result in results),
        )
        yield (
            "signal_quality",
            "2 good, 1 uncertain, 0 bad.",
            "sensor signal",
            (
                ([name, key], each.quality.code)
                for name, result in results
                for key, each in result.signals.items()
            ),
        )
        yield "steps_total", "Steps taken.", "sensor", (([name], step.number) for name, step in steps.items())
        yield (
            "missed_ticks_total",
            "Steps left out because the time for the next had come.",
            "sensor",
            (([name], runner.schedule.missed_ticks) for name, runner in runners.items()),
        )
        writers = [
            (name, each.live.write_back) for name, each in runners.items() if each.live.write_back.targets
        ]
        yield (
            "write_failures_total",
            "Writes to a PLC that failed.",
            "sensor",
            (([name], each.failures) for name, each in writers),
        )

    def _service_health(self) -> Iterator[Row]:
        storage = self._service.storage
        sources = self._service.sources.items()
        yield (
            "source_up",
            "1 while a source answers.",
            "source",
            (([name], each.up) for name, each in sources),
        )
        yield (
            "source_clock_skew_seconds",
            "The device's clock minus ours.",
            "source",
            (([name], each.clock_skew) for name, each in sources),
        )
        yield (
            "certificate_expiry_timestamp_seconds",
            "When a certificate expires.",
            "owner",
            [
                (["http"], self._http_expiry),
                (["opcua"], self._opcua_expiry),
                *(([f"sources.{name}"], each.certificate_expiry) for name, each in sources),
            ],
        )
        restarted = self._service.supervisor.restarted
        yield (
            "task_restarts_total",
            "Times that a long-lived task ended unasked and was started again; absent until then.",
            "task",
            (([task.name], task.restarts) for task in restarted),
        )
        yield (
            "tasks_unhealthy",
            "Long-lived tasks that ended unasked in the last minute.",
            "",
            [([], sum(task.health != "ok" for task in restarted))],
        )
        yield "storage_up", "1 while the state folder can be written.", "", [([], storage.problem is None)]
        yield "storage_errors_total", "Writes to the state folder that failed.", "", [([], storage.errors)]
        yield "storage_dropped_steps_total", "Steps lost to the history.", "", [([], storage.dropped_steps)]
        yield "storage_bytes", "The size of the databases.", "", [([], storage.size())]
        yield "build_info", "1, with the release as a label.", "version", [([VERSION], 1)]


class _ProcessAndTimings(Collector):
    """The metrics that the library keeps itself."""

    def __init__(self, service: Service) -> None:
        self._timings = service.timings
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        yield from self._process.collect()
        for histogram in (self._timings.step, self._timings.delay):
            for family in histogram.collect():  # without the library's own series of creation times
                family.samples = [each for each in family.samples if not each.name.endswith("_created")]
                yield family
