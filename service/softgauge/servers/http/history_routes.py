"""Routes for history, samples and their record, batches and events."""

import math
from collections.abc import AsyncIterator, Collection
from typing import Annotated, Any, Literal, cast

from fastapi import Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import AwareDatetime, Field

from softgauge.host.tick_priority import give_way
from softgauge.host.timestamps import timestamp
from softgauge.runtime.runner import Runner
from softgauge.servers.http import documents
from softgauge.servers.http.routing import Named, StrictRequest, csv_headers, encode, on_loop, reply, router
from softgauge.servers.http.status_routes import running_batch
from softgauge.servers.http.validation import read_scores, validation_document
from softgauge.storage.export import events_csv, history_header, history_lines, samples_csv
from softgauge.storage.queries import Span
from softgauge.storage.rows import QUALITIES, QUALITY, STAMP, TIME
from softgauge.storage.state import EVENT_KINDS, Event, SampleEntry
from softgauge_estimators.errors import InputError
from softgauge_estimators.naming import unknown

MOST_POINTS = 5000
MOST_CSV_STEPS = 1_000_000
_CSV_PAGE_STEPS = 512
_ROUNDING_SECONDS = 6e-7  # clients see times in whole microseconds
_ALSO_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}

Limit = Annotated[int, Field(ge=1, le=10_000)]
routes = router("records")


class _Listing(StrictRequest):
    format: Literal["json", "csv"] = "json"


class TimeRange(StrictRequest):
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    last: float | None = Field(default=None, gt=0)
    """In place of `start`: this many seconds before `end`, or before the sensor's present."""

    def bounds(self, runner: Runner) -> tuple[float, float]:
        if self.start and self.last:
            raise InputError("give start or last, not both")
        start = self.start.timestamp() if self.start else -math.inf
        end = self.end.timestamp() if self.end else math.inf
        if start > end:
            raise InputError("start is after end")
        if self.last:
            start = (end if self.end else runner.clock() + runner.clock.offset) - self.last
        return start - _ROUNDING_SECONDS, end + _ROUNDING_SECONDS


class HistoryQuery(TimeRange, _Listing):
    points: int | None = Field(default=None, ge=2, le=MOST_POINTS)
    """The most points to return. The default is 1000 for JSON, and every step for CSV."""
    variables: str | None = None
    """Names of estimates and signals, separated by commas; for JSON only. The default is all."""


class SampleQuery(TimeRange, _Listing):
    limit: Limit | None = None
    """The newest this many. The default is 200 for JSON and 10000 for CSV."""


class EventQuery(_Listing):
    limit: Limit = 100
    before: int = Field(default=2**62, ge=0, le=2**62)
    """An event's id, to get the next page."""
    kinds: str = Field(default="", max_length=200)
    """Separated by commas. The default is all."""


@routes.get("/sensors/{name}/history", response_model=documents.History, responses=_ALSO_CSV)
async def read_history(runner: Named, query: Annotated[HistoryQuery, Query()]) -> Response:
    """Readings and estimates, oldest first. More steps than `points` are reduced so that peaks remain."""
    recorder = runner.recorder
    start, end = query.bounds(runner)
    if query.format == "json":
        names = names_among(query.variables, recorder.layout.estimates | recorder.layout.signals)
        body = await recorder.history(
            start, end, lambda span: encode(_history(runner.name, span, query.points or 1000, names), 3)
        )
        return Response(body, media_type="application/json")
    if query.variables:
        raise InputError("variables is for JSON; a CSV file has all of them")
    headers = csv_headers(f"{runner.name}-history.csv")
    layout = recorder.layout
    if points := query.points:
        lines = await recorder.history(
            start, end, lambda span: history_lines(layout, span.reduced(points)[0], {})
        )
        return Response(history_header(layout) + lines, headers=headers)
    if (steps := await recorder.history(start, end, Span.most_steps)) > MOST_CSV_STEPS:
        raise InputError(
            f"that is about {steps} steps; ask for at most {MOST_CSV_STEPS} at a time, or give points"
        )
    return StreamingResponse(_every_step(runner, start, end), headers=headers)


@routes.get("/sensors/{name}/samples", response_model=list[documents.Sample], responses=_ALSO_CSV)
async def list_samples(runner: Named, query: Annotated[SampleQuery, Query()]) -> Response:
    """Laboratory samples by the time they were taken: newest first, but oldest first as CSV."""
    limit = query.limit or (10_000 if query.format == "csv" else 200)
    entries = await runner.recorder.samples(limit, *query.bounds(runner))
    if query.format == "csv":
        return Response(samples_csv(reversed(entries)), headers=csv_headers(f"{runner.name}-samples.csv"))
    return reply([sample_document(each) for each in entries], depth=1)


@routes.get(
    "/sensors/{name}/validation",
    response_model=documents.Validation,
    responses={503: {"model": documents.Problem, "description": "The loop does not answer"}},
)
async def read_validation(request: Request, runner: Named) -> Response:
    """The record against the laboratory. Each sample is scored against what the sensor said without it."""
    return reply(validation_document(runner, await on_loop(request, read_scores(runner))), depth=2)


@routes.get("/sensors/{name}/events", response_model=list[documents.Event], responses=_ALSO_CSV)
async def list_events(runner: Named, query: Annotated[EventQuery, Query()]) -> Response:
    """The audit trail and the changes of quality, newest first."""
    kinds = names_among(query.kinds, EVENT_KINDS, "kind") if query.kinds else ()
    events = await runner.recorder.events(query.limit, kinds, query.before)
    if query.format == "csv":
        return Response(events_csv(events), headers=csv_headers(f"{runner.name}-events.csv"))
    return reply([event_document(each) for each in events], depth=1)


@routes.get("/sensors/{name}/batch", response_model=documents.Batches)
async def list_batches(runner: Named, limit: Annotated[int, Query(ge=1, le=1000)] = 20) -> Response:
    """The running batch as of the last step, and the summaries of those that have ended, newest first."""
    finished = [each.details for each in await runner.recorder.events(limit, ["batch_end"])]
    running = running_batch(runner, runner.view())
    if running and finished and finished[0]["started_at"] == running["started_at"]:
        running = None  # it has ended since the last step
    return reply({"running": running, "finished": finished}, depth=2)


def sample_document(entry: SampleEntry) -> documents.Sample:
    times = {"taken_at": timestamp(entry.taken_at), "reported_at": timestamp(entry.reported_at)}
    return cast(documents.Sample, entry._asdict() | times)


def event_document(event: Event) -> documents.Event:
    return cast(documents.Event, event._asdict() | {"time": timestamp(event.time)})


def names_among(wanted: str | None, known: Collection[str], what: str = "variable") -> list[str]:
    names = [part.strip() for part in (wanted or "").split(",") if part.strip()]
    for name in names:
        if name not in known:
            raise InputError(unknown(what, name, known))
    return names or list(known)


def _history(name: str, span: Span, points: int, names: list[str]) -> documents.History:
    layout = span.layout
    rows, bucket = span.reduced(points)

    def numbers(field: str, name: str) -> Any:
        give_way()
        return rows[:, layout.column(field, name)].tolist()

    def qualities(column: int) -> Any:
        return [words[code] for code in rows[:, column].tolist()]

    words = {code: quality.value for code, quality in QUALITIES.items()}
    return {
        "name": name,
        "bucket": bucket,
        "time": [timestamp(each) for each in rows[:, TIME].tolist()],
        "quality": qualities(QUALITY),
        "estimates": {
            key: {
                "unit": unit,
                "value": numbers("value", key),
                "sd": numbers("sd", key),
                "quality": qualities(layout.column("quality", key)),
            }
            for key, unit in layout.estimates.items()
            if key in names
        },
        "signals": {
            key: {
                "unit": unit,
                "value": numbers("signal", key),
                "quality": qualities(layout.column("signal_quality", key)),
            }
            for key, unit in layout.signals.items()
            if key in names
        },
    }


async def _every_step(runner: Runner, start: float, end: float) -> AsyncIterator[str]:
    """Page by page, so that a slow client holds neither memory nor the file."""
    after = -math.inf
    until = runner.view().result.time

    def next_page(span: Span) -> str:
        nonlocal after
        rows, marks = span.page(_CSV_PAGE_STEPS, after)
        rows = rows[rows[:, STAMP] <= (until or math.inf)]
        after = rows[-1, STAMP] if len(rows) else math.inf
        return history_lines(span.layout, rows, marks)

    yield history_header(runner.recorder.layout)
    while lines := await runner.recorder.history(start, end, next_page, begun=True):
        yield lines
