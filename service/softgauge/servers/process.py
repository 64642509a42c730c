"""The service as a process: its servers, its signals and its word to systemd."""

import asyncio
import gc
import logging
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, NamedTuple

from softgauge.host import systemd
from softgauge.host.sockets import bind, split_address
from softgauge.runtime.service import Service
from softgauge.servers.http.app import AddDemo, build_app
from softgauge.servers.http.credentials import TOKEN_FILE, given_token, stored_token, tls_context
from softgauge.servers.http.server import serving
from softgauge_drivers.ports import join_address

log = logging.getLogger(__name__)

_SWITCH_INTERVAL_SECONDS = 0.0003
"""How long the loop waits for the interpreter while another thread has it. Python's own choice is 5 ms."""


class Endpoints(NamedTuple):
    http: str
    opcua: str | None
    token_file: str | None
    """None if the token was given."""


@asynccontextmanager
async def published(service: Service, demo: AddDemo | None = None) -> AsyncIterator[Endpoints]:
    """Run a service with its servers. Whatever can refuse the start does so before a sensor is touched."""
    settings, folder = service.config.http, service.config.folder
    given, tls = given_token(settings, folder), tls_context(settings, folder)
    async with service.opened(), AsyncExitStack() as stack:
        opcua = None
        if service.config.opcua.enabled:
            from softgauge.servers.opcua.publishing import server_for  # asyncua takes a second to import

            opcua = await stack.enter_async_context(server_for(service))
        with bind(settings.listen, "HTTP server") as listener:
            host, port = split_address(settings.listen)[0], listener.getsockname()[1]
            url = f"{'https' if tls else 'http'}://{join_address(host, port)}"
            app = build_app(
                service,
                given or stored_token(service.state_dir),
                demo,
                opcua.certificate_expiry if opcua else None,
            )
            async with service.running(), serving(app, listener, tls, service.supervisor):
                token_file = None if given else str(service.state_dir / TOKEN_FILE)
                yield Endpoints(url, opcua.url if opcua else None, token_file)


async def run_service(service: Service) -> None:
    async with published(service) as places:
        count = len(service.runners)
        log.info("running %d sensor%s; the state is in %s", count, "s" * (count > 1), service.state_dir)
        log.info("serving %s", " and ".join(filter(None, places[:2])))
        if places.token_file:
            log.info("the token is in %s", places.token_file)
        await stay(service)
    log.info("stopped")


async def stay(service: Service) -> None:
    """Say that the service is ready, and wait until it is stopped or this is cancelled."""
    gc.freeze()  # a full collection of all that was loaded would hold up the loop for a fifth of a second
    systemd.notify("READY=1")
    try:
        with suppress(asyncio.CancelledError):
            await service.ended()
    finally:
        systemd.notify("STOPPING=1")


def until_signalled(main: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """SIGINT or SIGTERM cancels `main`, which stops in good order. A third one does not wait for that."""

    async def supervised() -> None:
        loop = asyncio.get_running_loop()
        task = asyncio.create_task(main())
        count = 0

        def interrupt(number: int, _frame: object) -> None:
            nonlocal count
            if (count := count + 1) == 1:
                loop.call_soon_threadsafe(task.cancel)
            elif count > 2:  # `timeout` and some launchers send each signal twice
                os._exit(128 + number)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, interrupt)
        with suppress(asyncio.CancelledError):
            await task

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL_SECONDS)
    try:
        asyncio.run(supervised())
    finally:
        sys.setswitchinterval(interval)
        for number, handler in handlers.items():
            signal.signal(number, handler)
