"""Each client's connection: what it may ask for, and how much of our memory it may hold."""

import asyncio
import socket
from time import monotonic
from typing import Any, Protocol

from asyncua import Server, ua
from asyncua.server.binary_server_asyncio import OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor

_MOST_UNSENT_BYTES = 4_000_000
_ADMITTED_FOR = 60.0
"""Seconds until a certificate is judged again: nothing forces a client to renew its channel."""


def _requests(*services: str) -> frozenset[ua.NodeId]:
    return frozenset(
        ua.NodeId(getattr(ua.ObjectIds, f"{service}Request_Encoding_DefaultBinary")) for service in services
    )


_DISCOVERY = _requests("GetEndpoints", "FindServers", "CloseSecureChannel")
_CREATE_SESSION = _requests("CreateSession")
_NEVER = _requests("RegisterServer", "RegisterServer2", "Call")  # other changes already need an admin


class CertificateJudge(Protocol):
    """Decides which clients may connect."""

    def admits(self, der: bytes | None, /) -> bool: ...


class Listener:
    """Serves clients on a socket that is already bound, for the length of an `async with`."""

    def __init__(self, core: Server, listening: socket.socket, allow_list: CertificateJudge | None) -> None:
        self._core, self._socket, self._allow_list = core, listening, allow_list
        self._connections: list[_Connection] = []
        self._closing: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> None:
        self._server = await asyncio.get_running_loop().create_server(self._connection, sock=self._socket)

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for connection in list(self._connections):
            connection.transport.abort()
        await asyncio.sleep(0)
        await asyncio.gather(*self._closing, return_exceptions=True)

    def _connection(self) -> "_Connection":
        core = self._core
        self._closing[:] = [task for task in self._closing if not task.done()]
        connection = _Connection(core.iserver, core._policies, self._connections, self._closing, core.limits)
        connection.allow_list = self._allow_list
        return connection


class _Connection(OPCUAProtocol):  # type: ignore[misc]
    allow_list: CertificateJudge | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        if self.transport is not None:
            transport.set_write_buffer_limits(high=_MOST_UNSENT_BYTES)
            # A client that loses power says no goodbye, and would keep its place for ever.
            transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self.processor = _Gate(self.iserver, transport, self.limits)
            self.processor.set_policies(self.policies)
            self.processor.allow_list = self.allow_list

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


class _Gate(UaProcessor):  # type: ignore[misc]
    """Judges the channel, on every request. asyncua opens a plain one for discovery, and would serve it."""

    allow_list: CertificateJudge | None = None
    _admitted_until = 0.0

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Any) -> None:
        self._admitted_until = 0.0  # also on renewal, which ends the stay of a client taken off the list
        super().open_secure_channel(algohdr, seqhdr, body)

    async def close(self) -> None:
        await super().close()
        self._transport.abort()  # asyncua leaves the socket of a session that timed out open

    async def _process_message(self, typeid: ua.NodeId, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        if not self._connection.is_open():
            return False
        if typeid in _NEVER:
            raise ua.UaStatusCodeError(ua.StatusCodes.BadServiceUnsupported)
        if self.allow_list and monotonic() >= self._admitted_until and typeid not in _DISCOVERY:
            policy = self._connection.security_policy
            secured = policy.Mode != ua.MessageSecurityMode.None_
            if not self.allow_list.admits(policy.peer_certificate if secured else None):
                codes = ua.StatusCodes
                raise ua.UaStatusCodeError(
                    codes.BadSecurityChecksFailed if secured else codes.BadSecurityModeRejected
                )
            self._admitted_until = monotonic() + _ADMITTED_FOR
        if typeid in _CREATE_SESSION and self.session:  # asyncua would lose track of the one before
            self._session_watchdog_task.cancel()
            await self.session.close_session()
        return await super()._process_message(typeid, requesthdr, seqhdr, body)
