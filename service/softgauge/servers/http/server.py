"""uvicorn on a thread of its own, so that a step never queues behind requests."""

import asyncio
import socket
import ssl
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import h11
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from softgauge_estimators.errors import OperationError

MOST_CONNECTIONS = 256
REQUEST_SECONDS = 10.0


class _Impatient(H11Protocol):
    """Closes a connection whose request never comes to an end, so that such ones cannot use up the rest."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._last_seen: object = None
        self._timer = self.loop.call_later(REQUEST_SECONDS, self._check)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def _check(self) -> None:
        unsent = self.transport.get_write_buffer_size()
        waiting = self.conn.their_state in (h11.IDLE, h11.SEND_BODY) or unsent
        if waiting and (self.cycle is None or self._last_seen == (self.cycle, unsent)):
            self.transport.abort()
        else:
            self._last_seen = (self.cycle, unsent) if waiting else None
            self._timer = self.loop.call_later(REQUEST_SECONDS, self._check)


@asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket, tls: ssl.SSLContext | None) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        http=_Impatient,
        ws="none",
        loop="asyncio",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        limit_concurrency=MOST_CONNECTIONS,
        h11_max_incomplete_event_size=16_384,
        timeout_graceful_shutdown=2,
        ssl_context_factory=(lambda *_: tls) if tls else None,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        while not server.started:
            if not thread.is_alive():
                raise OperationError("the HTTP server could not start")
            await asyncio.sleep(0.01)
        yield
    finally:
        server.should_exit = True
        await asyncio.to_thread(thread.join, 5)
