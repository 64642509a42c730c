"""The routes put together, with health checks, the documentation and the operator page."""

import json
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from pydantic import SecretStr

from softgauge.http_server import metrics, orders, past, present
from softgauge.http_server.credentials import certificate_expiry
from softgauge.http_server.guard import MOST_BODY_BYTES, Guard
from softgauge.http_server.routing import reply, service_of
from softgauge.loop.operations import NotFoundError
from softgauge.service import Service
from softgauge.storage.store import BusyError, StorageError
from softgauge_estimators.errors import InputError, OperationError

if TYPE_CHECKING:
    from softgauge.demo.clock import PlantClock

WEB = Path(__file__).parent.parent / "web"
_STATUS = {NotFoundError: 404, InputError: 422, BusyError: 429, StorageError: 507, OperationError: 503}
_DOCS = """<!doctype html>
<html lang="en"><title>softgauge REST API</title><link rel="icon" href="data:,">
<link rel="stylesheet" href="docs/swagger/swagger-ui.css"><div id="api"></div>
<script src="docs/swagger/swagger-ui-bundle.js"></script><script src="docs/start.js"></script></html>
"""
_DOCS_START = 'SwaggerUIBundle({url: "openapi.json", dom_id: "#api", validatorUrl: null});'

_open = APIRouter(tags=["service"], responses={503: {"description": "It is not"}})


@_open.get("/healthz")
async def check_health(request: Request) -> Response:
    """Whether the loop turns. It does not depend on any PLC."""
    return reply({"status": "ok"}) if service_of(request).is_alive else reply({"status": "stalled"}, 503)


@_open.get("/readyz")
async def check_readiness(request: Request) -> Response:
    """Whether every sensor has taken its first step, good or not."""
    return reply({"status": "ok"}) if service_of(request).is_ready else reply({"status": "not ready"}, 503)


@_open.get("/docs", include_in_schema=False)
async def show_docs() -> Response:
    return HTMLResponse(_DOCS)


@_open.get("/docs/start.js", include_in_schema=False)
async def start_docs() -> Response:
    return Response(_DOCS_START, media_type="text/javascript")


@_open.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
async def show_page() -> Response:
    return FileResponse(WEB / "index.html") if (WEB / "index.html").is_file() else RedirectResponse("docs")


def build_app(service: Service, token: SecretStr, demo: "dict[str, PlantClock] | None" = None) -> FastAPI:
    """The demo's routes exist only if its plants are given."""
    settings = service.config.http
    app = FastAPI(
        title="softgauge",
        version=present.VERSION,
        summary="Estimates with their uncertainty and quality. Changes need the bearer token.",
        docs_url=None,
        redoc_url=None,
        max_body_size=MOST_BODY_BYTES,
        strict_content_type=False,  # the token already keeps other pages out
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service, app.state.token, app.state.demo = service, token, demo
    app.state.metrics = metrics.registry(service, certificate_expiry(settings, service.config.folder))
    for routes in (present.routes, past.routes, orders.routes, metrics.routes, _open):
        app.include_router(routes)
    if demo is not None:
        from softgauge.demo.formula import Formula
        from softgauge.demo.routes import buttons, truths

        app.state.formulas = {name: Formula(runner) for name, runner in service.runners.items()}
        app.include_router(truths)
        app.include_router(buttons)
    app.mount("/docs/swagger", StaticFiles(directory=str(files("fastapi_offline") / "static")))
    if WEB.is_dir():
        app.mount("/web", StaticFiles(directory=WEB))
    for kind in (InputError, OperationError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(Guard, settings=settings)
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):  # its own report would echo the input, NaN and all
        places = ((".".join(map(str, each["loc"][1:] or each["loc"])), each) for each in error.errors())
        status, detail = (
            422,
            "; ".join(
                f"{'body' if each['type'] == 'json_invalid' else place}: {each['msg']}"
                for place, each in places
            ),
        )
    else:
        status, detail = next(code for kind, code in _STATUS.items() if isinstance(error, kind)), str(error)
    return Response(json.dumps({"detail": detail[:2000]}), status, media_type="application/json")
