"""A read-only, bounded OPC UA server on asyncua's channel and address space."""

import asyncio
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from asyncua import Server, ua
from cryptography.hazmat.primitives.serialization import Encoding

from softgauge_drivers.opcua.certificates import Identity
from softgauge_drivers.opcua.compat.address_space import LazyInternals, LazyNodes, LiveValue
from softgauge_drivers.opcua.compat.channel import CertificateJudge, Shared
from softgauge_drivers.opcua.compat.connections import Listener
from softgauge_drivers.opcua.compat.services import HistoryReader, SessionServices
from softgauge_drivers.opcua.compat.sessions import Sessions

_MOST_CONNECTIONS = 100
_LAST_PUBLISH_SECONDS = 0.2


class ReadOnlyServer(Server):  # type: ignore[misc]
    """Call `init`, set it up, declare its nodes, enter `serving`, and call `keep_house` once a second."""

    def __init__(self, identity: Identity | None) -> None:
        super().__init__(iserver=LazyInternals())
        internals = self.iserver
        internals.supported_tokens = (ua.AnonymousIdentityToken,)
        internals.max_connections = _MOST_CONNECTIONS
        internals.max_pending_activation_seconds = 0  # `Listener.drop_idle` does it
        internals.disabled_clock = True  # `keep_house` does it
        internals._channel_id_counter = secrets.randbits(30)  # unlike the ids from before a restart
        if identity:
            internals.certificate = identity.certificate
            internals.private_key = identity.key
        self._issuers = (
            b"".join(each.public_bytes(Encoding.DER) for each in identity.issuers) if identity else b""
        )

    @property
    def address_space(self) -> LazyNodes:
        nodes: LazyNodes = self.iserver.nodes
        return nodes

    @asynccontextmanager
    async def serving(
        self, listening: socket.socket, read_history: HistoryReader, allow_list: CertificateJudge | None
    ) -> AsyncIterator[None]:
        await self._setup_server_nodes()
        for endpoint in self.iserver.endpoints if self._issuers else ():
            endpoint.ServerCertificate += self._issuers
        await self.iserver.start()
        status = await self.iserver.server_status_node.read_value()
        self._clocks = [
            self._show_time(ua.ObjectIds.Server_ServerStatus_CurrentTime, None),
            self._show_time(ua.ObjectIds.Server_ServerStatus, status),
        ]
        services = SessionServices(self.iserver.aspace, read_history)
        self._subscriptions = services.subscriptions.all
        self._listener = Listener(self, listening, Shared(Sessions(), services, allow_list))
        try:
            async with self._listener:
                yield
        finally:
            for subscription in list(self._subscriptions.values()):
                subscription.delete()
            await self.iserver.stop()

    def keep_house(self) -> None:
        """Move the server's clock for those who subscribe to it, and drop the clients that have gone."""
        for clock in self._clocks:
            clock.announce()
        self._listener.drop_idle()

    async def flush(self) -> None:
        """Send what is queued without waiting for the publishing intervals."""
        for subscription in list(self._subscriptions.values()):
            subscription.flush()
        if self._subscriptions:  # a client's next publish request may still be on its way
            await asyncio.sleep(_LAST_PUBLISH_SECONDS)

    def _show_time(self, node: int, status: ua.ServerStatusDataType | None) -> LiveValue:
        value = LiveValue(partial(_present_time, status))
        self.address_space[ua.NodeId(node)].attributes[ua.AttributeIds.Value] = value
        return value


def _present_time(status: ua.ServerStatusDataType | None) -> ua.DataValue:
    """By itself, or within the server's status."""
    now = datetime.now(UTC)
    value = ua.Variant(replace(status, CurrentTime=now) if status else now)
    return ua.DataValue(value, ua.StatusCode(), now, now)
