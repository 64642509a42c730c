"""What the routes have in common. They run on the HTTP thread, and reach a sensor only through the loop."""

import asyncio
from collections.abc import Coroutine
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Path, Request, Response, Security
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict
from pydantic_core import to_json

from softgauge.host.tick_priority import give_way
from softgauge.runtime.operations import NotFoundError, Who
from softgauge.runtime.runner import Runner
from softgauge.runtime.service import Service
from softgauge.servers.http.documents import Problem
from softgauge.servers.http.guard import GuardedRoute
from softgauge.storage.store import PATIENCE
from softgauge_estimators.errors import OperationError

T = TypeVar("T")

API = "/api/v1"
_READ_REFUSALS = {
    401: "The token is missing or wrong",
    403: "A foreign host name or web page",
    404: "No such sensor or sample",
    422: "Wrong input",
    429: "Too many requests are waiting",
}
_CHANGE_REFUSALS = {
    400: "The body is not JSON",
    413: "The body is too large",
    503: "The loop does not answer",
    507: "In effect, but not stored",
}


class StrictRequest(BaseModel):
    """A query or a body. A misspelt key is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


def router(tag: str, *, changes: bool = False, prefix: str = API) -> APIRouter:
    refusals = _READ_REFUSALS | (_CHANGE_REFUSALS if changes else {})
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=GuardedRoute,
        dependencies=[Security(HTTPBearer(auto_error=False))] if changes else [],  # for the documentation
        responses={code: {"model": Problem, "description": text} for code, text in refusals.items()},
    )


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


async def _runner(request: Request, name: Annotated[str, Path(description="The sensor.")]) -> Runner:
    if (runner := service_of(request).runners.get(name)) is None:
        raise NotFoundError(f"there is no sensor {name[:100]!r}")
    return runner


Named = Annotated[Runner, Depends(_runner)]


def who(request: Request, note: str | None) -> Who:
    return Who(request.client.host if request.client else None, note or None)


async def on_loop(request: Request, work: Coroutine[Any, Any, T]) -> T:
    """Once begun, the work is finished even if the client has been told to stop waiting."""
    future = asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, service_of(request).loop))
    if not (await asyncio.wait([future], timeout=2 * PATIENCE))[0]:
        future.add_done_callback(lambda done: done.cancelled() or done.exception())
        raise OperationError("the sensor does not answer; the request may still be carried out")
    return future.result()


def reply(document: Any, status: int = 200, *, depth: int = 0) -> Response:
    """JSON, with null for NaN. The first `depth` levels are encoded in pieces, so the loop can cut in."""
    return Response(encode(document, depth), status, media_type="application/json")


def encode(value: Any, depth: int) -> bytes:
    give_way()
    if depth and isinstance(value, dict):
        return b"{%s}" % b",".join(
            to_json(key) + b":" + encode(each, depth - 1) for key, each in value.items()
        )
    if depth and isinstance(value, list) and value and isinstance(value[0], dict):
        return b"[%s]" % b",".join(encode(each, depth - 1) for each in value)
    return to_json(value, inf_nan_mode="null")


def csv_headers(file_name: str) -> dict[str, str]:
    return {
        "content-type": "text/csv; charset=utf-8",
        "content-disposition": f'attachment; filename="{file_name}"',
    }
