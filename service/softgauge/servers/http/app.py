"""The routes put together, with health checks, the documentation and the operator page."""

import json
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles
from pydantic import SecretStr

from softgauge.runtime.operations import NotFoundError
from softgauge.runtime.service import Service
from softgauge.servers.http import history_routes, metrics, operation_routes, status_routes
from softgauge.servers.http.credentials import certificate_expiry
from softgauge.servers.http.description import headline_display
from softgauge.servers.http.diagram import load_diagrams
from softgauge.servers.http.guard import MOST_BODY_BYTES, Guard
from softgauge.servers.http.routing import reply, service_of
from softgauge.storage.store import BusyError, StorageError
from softgauge_estimators.errors import InputError, OperationError
from softgauge_estimators.settings import described_problems

AddDemo = Callable[[FastAPI, Service], None]
"""Adds the routes that only the demo has."""

WEB = Path(__file__).parents[2] / "web"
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
    """Whether the loop turns and every task keeps running. It does not depend on any PLC."""
    service = service_of(request)
    status = service.supervisor.health if service.is_alive else "stalled"
    document: dict[str, object] = {"status": status}
    if restarted := service.supervisor.restarted:
        document["restarts"] = {task.name: task.restarts for task in restarted}
    return reply(document, 200 if status in ("ok", "degraded") else 503)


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


def build_app(
    service: Service, token: SecretStr, demo: AddDemo | None = None, opcua_expiry: float | None = None
) -> FastAPI:
    """`opcua_expiry` is when the OPC UA server's certificate expires, for the metrics."""
    settings = service.config.http
    app = FastAPI(
        title="softgauge",
        version=status_routes.VERSION,
        summary="Estimates with their uncertainty and quality. Changes need the bearer token.",
        docs_url=None,
        redoc_url=None,
        max_body_size=MOST_BODY_BYTES,
        strict_content_type=False,  # the token already keeps other pages out
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.state.token = token
    app.state.demo = None
    app.state.diagrams = load_diagrams(service.site.sensors)
    app.state.headline_displays = {name: headline_display(each) for name, each in service.runners.items()}
    app.state.metrics = metrics.Exposition(
        service, certificate_expiry(settings, service.config.folder), opcua_expiry
    )
    for routes in (
        status_routes.routes,
        history_routes.routes,
        operation_routes.routes,
        metrics.routes,
        _open,
    ):
        app.include_router(routes)
    if demo is not None:
        demo(app, service)
    app.mount("/docs/swagger", StaticFiles(directory=str(files("fastapi_offline") / "static")))
    if WEB.is_dir():
        app.mount("/web", StaticFiles(directory=WEB))
    for kind in (InputError, OperationError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    app.add_middleware(Guard, settings=settings)
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):  # its own report would echo the input, NaN and all
        given = {"body": error.body, "query": dict(request.query_params), "path": request.path_params}
        problems = described_problems(error.errors(), given)
        status = 422
        detail = "; ".join(f"{'.'.join(map(str, path[1:] or path))}: {message}" for path, message in problems)
    else:
        status, detail = next(code for kind, code in _STATUS.items() if isinstance(error, kind)), str(error)
    return Response(json.dumps({"detail": detail[:2000]}), status, media_type="application/json")
