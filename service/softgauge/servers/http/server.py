"""uvicorn on a thread of its own, so that a step never queues behind requests."""

import asyncio
import socket
import ssl
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import h11
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from softgauge.host.supervisor import Supervisor
from softgauge_estimators.errors import OperationError

MOST_CONNECTIONS = 256
REQUEST_SECONDS = 10.0


class _TimeLimitedProtocol(H11Protocol):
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
async def serving(
    app: ASGIApp, listener: socket.socket, tls: ssl.SSLContext | None, supervisor: Supervisor | None = None
) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        http=_TimeLimitedProtocol,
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
    started = asyncio.Event()
    supervisor = supervisor or Supervisor()
    async with supervisor.running({"http server": partial(_serve, config, listener, started)}):
        while not started.is_set():
            if any(task.name == "http server" for task in supervisor.restarted):
                raise OperationError("the HTTP server could not start")
            await asyncio.sleep(0.01)
        yield


async def _serve(config: uvicorn.Config, listener: socket.socket, started: asyncio.Event) -> None:
    """Lasts as long as uvicorn's thread does."""
    server = uvicorn.Server(config)
    with listener.dup() as own:  # uvicorn closes the socket that it is given
        thread = threading.Thread(target=server.run, args=([own],), name="http", daemon=True)
        thread.start()
        try:
            while thread.is_alive():
                if server.started:
                    started.set()
                await asyncio.sleep(0.5 if server.started else 0.01)
        finally:
            server.should_exit = True
            await asyncio.to_thread(thread.join, 5)
