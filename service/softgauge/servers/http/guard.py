"""The checks on every request: its host, its origin, its size and its token."""

import hmac
from collections.abc import Callable, Coroutine
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from fastapi import HTTPException, Request, Response
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from softgauge.config.http import HttpSettings
from softgauge.host.sockets import split_address
from softgauge.host.tick_priority import give_way

MOST_BODY_BYTES = 16_384
_MOST_QUERY_BYTES = 4096
_POLICY = (
    "default-src 'self'; img-src 'self' data: blob:; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-cache"),
]


class Guard:
    """Refuses foreign host names (DNS rebinding), requests from other web pages, and oversized ones."""

    def __init__(self, app: ASGIApp, settings: HttpSettings) -> None:
        self._app = app
        self._proxies = settings.allowed_hosts
        self._names = {"localhost", split_address(settings.listen)[0], *settings.allowed_hosts}
        self._any_name = not settings.on_loopback and not settings.allowed_hosts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        give_way()
        if scope["type"] == "http" and (refusal := self._refusal(scope)):
            await JSONResponse({"detail": refusal[1]}, refusal[0])(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> tuple[int, str] | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "localhost").lower()
        origin = headers.get("origin", "").lower()
        if not (self._any_name or _host_name(host) in self._names or _is_address(_host_name(host))):
            return 403, "this host name is not in http.allowed_hosts"
        page = origin.partition("://")[2]
        foreign = origin and page != host and _host_name(page) not in self._proxies
        fetched = headers.get("sec-fetch-mode") != "navigate"
        if foreign or (fetched and headers.get("sec-fetch-site") in ("cross-site", "same-site")):
            return 403, "requests from other web pages are refused"
        if len(scope["query_string"]) > _MOST_QUERY_BYTES:
            return 414, f"the query is longer than {_MOST_QUERY_BYTES} bytes"
        if int(headers.get("content-length", 0)) > MOST_BODY_BYTES:
            return 413, f"the body is larger than {MOST_BODY_BYTES} bytes"
        return None


class GuardedRoute(APIRoute):
    """Asks for the token before the body is read."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            state = request.app.state
            if request.method not in ("GET", "HEAD") or state.service.config.http.protect_reads:
                scheme, _, given = request.headers.get("authorization", "").partition(" ")
                expected = state.token.get_secret_value().encode()
                if scheme.lower() != "bearer" or not hmac.compare_digest(given.strip().encode(), expected):
                    raise HTTPException(401, "this needs the bearer token", {"WWW-Authenticate": "Bearer"})
            return await handle(request)

        return guarded


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
