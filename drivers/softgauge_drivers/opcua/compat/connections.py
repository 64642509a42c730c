"""Each client's connection, and how much of our memory and time it may take."""

import asyncio
import socket
from time import monotonic
from typing import Any

from asyncua import Server
from asyncua.server.binary_server_asyncio import OPCUAProtocol

from softgauge_drivers.opcua.compat.channel import ServerChannel, Shared

_MOST_UNSENT_BYTES = 4_000_000
_LONGEST_SECONDS_WITHOUT_SESSION = 30.0


class Listener:
    """Serves clients on a socket that is already bound, for the length of an `async with`."""

    def __init__(self, server: Server, listening: socket.socket, shared: Shared) -> None:
        self._server = server
        self._socket = listening
        self._shared = shared
        self._connections: list[_Connection] = []
        self._closing: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> None:
        self._accepting = await asyncio.get_running_loop().create_server(self._connection, sock=self._socket)

    async def __aexit__(self, *_: object) -> None:
        self._accepting.close()
        for connection in list(self._connections):
            connection.transport.abort()
        await asyncio.sleep(0)
        await asyncio.gather(*self._closing, return_exceptions=True)

    def drop_idle(self) -> None:
        """End the sessions that have timed out, and the connections that have long had no active one."""
        self._shared.sessions.expire()
        for connection in self._connections:
            if any(session.is_active for session in self._shared.sessions.on(connection.processor)):
                connection.last_in_session = monotonic()
            elif monotonic() - connection.last_in_session > _LONGEST_SECONDS_WITHOUT_SESSION:
                connection.transport.abort()

    def _connection(self) -> "_Connection":
        server = self._server
        self._closing[:] = [task for task in self._closing if not task.done()]
        return _Connection(
            self._shared, server.iserver, server._policies, self._connections, self._closing, server.limits
        )


class _Connection(OPCUAProtocol):  # type: ignore[misc]
    def __init__(self, shared: Shared, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._shared = shared
        self.last_in_session = monotonic()

    def connection_made(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        if self.transport is not None:
            transport.set_write_buffer_limits(high=_MOST_UNSENT_BYTES)
            # A client that loses power sends nothing more, and would keep its place for ever.
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self.processor = ServerChannel(self._shared, self.iserver, transport, self.limits)
            self.processor.set_policies(self.policies)
            self._task.add_done_callback(lambda _: transport.close())  # nobody would answer any more

    def connection_lost(self, error: BaseException | None) -> None:
        super().connection_lost(error)
        if self.transport is not None:
            self._shared.sessions.detach(self.processor)

    def pause_writing(self) -> None:
        self.transport.abort()  # the client has stopped reading

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if len(self._buffer) > self.limits.max_recv_buffer:  # no valid chunk is that long
            self.transport.abort()

    async def _process_one_msg(self, header: Any, buf: Any) -> bool:
        try:
            await asyncio.sleep(0)  # a queue of requests must not hold up the loop
            return bool(await super()._process_one_msg(header, buf))
        except Exception:  # asyncua would carry on with a channel whose checks have failed
            self.transport.abort()
            return False
