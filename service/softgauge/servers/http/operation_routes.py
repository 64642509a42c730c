"""Routes that change a sensor. All of them need the token."""

import re
from typing import Annotated, Literal

from fastapi import Path, Request, Response
from pydantic import AwareDatetime, Field, StrictBool, StrictFloat

from softgauge.runtime.operations import Operations
from softgauge.runtime.runner import Runner
from softgauge.servers.http import documents
from softgauge.servers.http.history_routes import event_document, sample_document
from softgauge.servers.http.routing import Named, StrictRequest, on_loop, reply, router, service_of, who
from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Sample

Number = Annotated[StrictFloat, Field(ge=-1e100, le=1e100)]
Word = Annotated[str, Field(max_length=100)]
SampleId = Annotated[
    str, Path(alias="id", max_length=100, description="As given when the sample was entered.")
]
# Units are parsed as arithmetic, so a tower of powers could keep the process busy for ever.
_PLAIN_UNIT = re.compile(r"1?(?:[ (/*.]*[A-Za-z_%$°µμ]++(?:\^?-?\d|[²³])?\)?)*+")
routes = router("changes", changes=True)


class Noted(StrictRequest):
    """A change with a note for the audit trail."""

    note: str | None = Field(default=None, max_length=500)
    """For the audit trail: who, and why."""


class NewSample(Noted):
    variable: Word
    value: Number
    taken_at: AwareDatetime
    """When the sample was drawn, with a time zone."""
    sd: Annotated[StrictFloat, Field(ge=1e-100, le=1e100)] | None = None
    """The default is 1 % of the value."""
    unit: Annotated[str, Field(max_length=40)] | None = None
    """Of `value` and `sd`. The default is the estimate's."""
    confirmed: StrictBool = False
    """Apply it even if it looks implausible."""


class BatchOrder(Noted):
    action: Literal["start", "end"] = "start"
    parameters: dict[Word, Number] = Field(default_factory=dict)
    """This batch's own, such as the charge, in the model's units."""


@routes.post(
    "/sensors/{name}/samples",
    status_code=201,
    response_model=documents.Sample,
    responses={
        200: {"model": documents.Sample, "description": "It had been entered before, and counts once"}
    },
)
async def add_sample(request: Request, runner: Named, body: NewSample) -> Response:
    """Enter a laboratory result. It is applied at the time it was drawn, and is on the disk by the reply."""
    operations = _operations(request, runner)
    sample = _sample(runner, body)
    entry, is_new = await on_loop(request, operations.add_sample(sample, who(request, body.note)))
    return reply(sample_document(entry), 201 if is_new else 200)


@routes.post("/sensors/{name}/samples/{id}/confirm", response_model=documents.Sample)
async def confirm_sample(
    request: Request, runner: Named, key: SampleId, body: Noted | None = None
) -> Response:
    """Apply a sample that was held as implausible."""
    work = _operations(request, runner).confirm_sample(key, who(request, body.note if body else None))
    return reply(sample_document(await on_loop(request, work)))


@routes.delete("/sensors/{name}/samples/{id}", response_model=documents.Sample)
async def withdraw_sample(
    request: Request, runner: Named, key: SampleId, body: Noted | None = None
) -> Response:
    """Undo a sample. It stays in the list as withdrawn."""
    work = _operations(request, runner).withdraw_sample(key, who(request, body.note if body else None))
    return reply(sample_document(await on_loop(request, work)))


@routes.post("/sensors/{name}/reset", response_model=documents.Event)
async def reset_sensor(request: Request, runner: Named, body: Noted | None = None) -> Response:
    """Forget all that was learned, and start from the initial values at the next step."""
    work = _operations(request, runner).reset(who(request, body.note if body else None))
    return reply(event_document(await on_loop(request, work)))


@routes.post("/sensors/{name}/batch", response_model=documents.Event)
async def order_batch(request: Request, runner: Named, body: BatchOrder | None = None) -> Response:
    """End the running batch and, unless the action is `end`, start another at the next step."""
    order = body or BatchOrder()
    operations = _operations(request, runner)
    if order.action == "end" and order.parameters:
        raise InputError("parameters belong to the start of a batch")
    asker = who(request, order.note)
    work = (
        operations.end_batch(asker)
        if order.action == "end"
        else operations.start_batch(order.parameters, asker)
    )
    return reply(event_document(await on_loop(request, work)))


def _operations(request: Request, runner: Runner) -> Operations:
    return service_of(request).operations[runner.name]


def _sample(runner: Runner, body: NewSample) -> Sample:
    value, sd = body.value, body.sd
    unit = runner.recorder.layout.estimates.get(body.variable)
    if body.unit and unit and body.unit != unit:
        if not _PLAIN_UNIT.fullmatch(body.unit):
            raise InputError(f"unknown unit {body.unit!r}")
        convert = Conditioner(Conditioning(unit=body.unit), unit).to_model
        value, sd = convert(value), sd and sd * convert.scale
    return Sample(body.variable, value, body.taken_at.timestamp(), sd, body.confirmed)
