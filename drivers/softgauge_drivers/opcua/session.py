"""One session with a server, without asyncua's background tasks: the poll loop keeps it alive."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from asyncua import Client, ua

from softgauge_drivers.opcua.nodes import TagError
from softgauge_drivers.opcua.security import Credentials, UntrustedServerError
from softgauge_drivers.opcua.settings import OpcUaSettings
from softgauge_drivers.opcua.values import good_value, status_name, status_of, to_variant

_Code, _Id, _Attribute = ua.StatusCodes, ua.ObjectIds, ua.AttributeIds
_LARGEST_BATCH = 250  # decoding a reply holds up the event loop
_TOO_LARGE = {
    _Code.BadTooManyOperations,
    _Code.BadRequestTooLarge,
    _Code.BadResponseTooLarge,
    _Code.BadEncodingLimitsExceeded,
}
_ONE_BAD_NODE = {  # some servers fail a whole request for the sake of one node
    _Code.BadInternalError,
    _Code.BadEncodingError,
    _Code.BadNodeIdInvalid,
    _Code.BadNodeIdUnknown,
}
_WIRE_TYPES = {ua.NodeId(number): ua.VariantType(number) for number in range(1, 22)}
_FREE_CHOICE = {
    ua.NodeId(_Id.BaseDataType): ua.VariantType.Double,
    ua.NodeId(_Id.Number): ua.VariantType.Double,
    ua.NodeId(_Id.Integer): ua.VariantType.Int64,
    ua.NodeId(_Id.UInteger): ua.VariantType.UInt64,
}


class Ticket(NamedTuple):
    """What it takes to pick a session up again on a new connection."""

    token: ua.NodeId
    nonce: bytes | None
    server_certificate: bytes | None
    login_policies: list[ua.UserTokenPolicy]
    timeout: float


def item(node: ua.NodeId | int, attribute: int = _Attribute.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=ua.NodeId(node) if isinstance(node, int) else node, AttributeId=attribute)


class Session:
    def __init__(self, settings: OpcUaSettings, before: "Session | None" = None) -> None:
        """`before` is the last session with this server, which may have been cut off."""
        self._client = client = Client(settings.url, timeout=settings.timeout)
        client.name = client.description = "softgauge"
        client.product_uri = "urn:softgauge"
        client.session_timeout = settings.session_timeout * 1000
        self._timeout = settings.timeout
        self._ticket: Ticket | None = before._ticket if before else None
        self._batch: int = before._batch if before else _LARGEST_BATCH
        self._renewed = time.monotonic()
        self._created = False
        self._types: dict[ua.NodeId, ua.VariantType] = {}

    @property
    def longest_silence(self) -> float:
        """How long we may say nothing without losing the session or the channel."""
        shortest: float = min(self._client.session_timeout / 3, self._client.secure_channel_timeout / 5)
        return max(shortest / 1000, 0.1)

    async def open(self, credentials: Credentials) -> None:
        client = self._client
        await credentials.secure(client)
        await client.connect_socket()
        await client.send_hello()
        try:
            await client.open_secure_channel()
        except (AssertionError, ConnectionError):  # how asyncua reports a fault, and a hang-up, at this point
            if client.security_policy.Mode == ua.MessageSecurityMode.None_:
                raise
            raise UntrustedServerError(
                "the server refuses a secure channel: it may not trust our certificate yet"
            ) from None
        if not await self._resume(credentials):
            await client.create_session()
            self._created = True
            await credentials.log_in(client)
        token = client.uaclient.session.authentication_token
        # A server that counts its tokens may give ours to somebody else after a restart.
        if not (isinstance(token.Identifier, int) and token.Identifier < 2**20):
            server = client.security_policy.peer_certificate
            self._ticket = Ticket(
                token, client._server_nonce, server, client._policy_ids, client.session_timeout
            )
        [limit] = await self.read([item(_Id.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)])
        if isinstance(most := good_value(limit), int) and most > 0:
            self._batch = min(self._batch, most)

    async def _resume(self, credentials: Credentials) -> bool:
        """Take over the session that a cut link left behind, so that we never hold two."""
        client, ticket, self._ticket = self._client, self._ticket, None
        if ticket is None:
            return False
        policy, server = client.security_policy, client.security_policy.peer_certificate
        client.uaclient.session.restore_authentication_token(ticket.token)
        client._server_nonce, client._policy_ids = ticket.nonce, ticket.login_policies
        policy.peer_certificate = server or ticket.server_certificate
        try:
            await credentials.log_in(client)
        except ua.UaStatusCodeError:
            client.uaclient.session.reset_authentication_token()
            policy.peer_certificate = server
            return False
        client.session_timeout, self._created = ticket.timeout, True
        return True

    async def close(self) -> None:
        """Give the session back if the server still listens. Takes a second at most."""
        client, protocol = self._client, self._client.uaclient.protocol
        if protocol is None or (transport := protocol.transport) is None:
            return
        try:
            with suppress(Exception):
                if self._created:
                    async with asyncio.timeout(min(self._timeout, 1.0)):
                        await client.uaclient.close_session(True)
                    self._ticket = None
                await client.close_secure_channel()
        finally:
            transport.abort()  # `close` would wait for ever to flush to a dead peer

    async def renew_if_due(self) -> None:
        client = self._client
        if (
            time.monotonic() - self._renewed > client.secure_channel_timeout / 2000
            and client.uaclient.protocol
        ):
            # asyncua judges replies under the old key by the server's date for it, against our clock.
            client.uaclient.protocol._connection.security_token.CreatedAt = datetime.now(UTC)
            await client.open_secure_channel(renew=True)
            self._renewed = time.monotonic()

    async def read(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """One result for each item, read in order and in requests that the server can take."""
        results: list[ua.DataValue] = []
        while len(results) < len(items):
            results += await self._read_batch(items[len(results) : len(results) + self._batch])
        return results

    async def _read_batch(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        request = ua.ReadParameters(
            MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Source, NodesToRead=items
        )
        try:
            results: list[ua.DataValue] = await self._client.uaclient.read(request)
        except ua.UaStatusCodeError as error:
            half = (len(items) + 1) // 2
            if error.code not in _TOO_LARGE | _ONE_BAD_NODE:
                raise
            if len(items) == 1:
                return [ua.DataValue(StatusCode=ua.StatusCode(error.code))]
            if error.code in _TOO_LARGE:
                self._batch = min(self._batch, half)
            return await self.read(items[:half]) + await self.read(items[half:])
        return _one_each(results, len(items))

    async def write(self, node: ua.NodeId, value: float) -> None:
        """Send the bare value: many PLCs refuse one that comes with a status or a timestamp."""
        kind = await self.type_of(node)
        self._types.pop(node)
        bare = ua.DataValue(to_variant(value, kind), StatusCode=None)
        request = ua.WriteParameters([ua.WriteValue(NodeId=node, AttributeId=_Attribute.Value, Value=bare)])
        [status] = _one_each(await self._client.uaclient.write(request), 1)
        if not status.is_good() or status.value & 0xFFFF0000 == _Code.GoodClamped:
            raise TagError(f"the server answers {status_name(status.value)}")
        self._types[node] = kind  # kept only while it works: a download to the PLC may change it

    def forget_types(self) -> None:
        self._types.clear()

    async def type_of(self, node: ua.NodeId) -> ua.VariantType:
        """The type in which a node's value travels."""
        if node not in self._types:
            self._types[node] = await self._read_type(node)
        return self._types[node]

    async def _read_type(self, node: ua.NodeId) -> ua.VariantType:
        attributes = _Attribute.DataType, _Attribute.ValueRank, _Attribute.Value
        declared, rank, current = await self.read([item(node, each) for each in attributes])
        if not isinstance(data_type := good_value(declared), ua.NodeId):
            raise TagError(f"the server reports {status_name(status_of(declared).value)}")
        if isinstance(current.Value.Value, list) or good_value(rank) not in (None, -1, -2, -3):
            raise TagError("the node is an array")
        if data_type not in _WIRE_TYPES and current.Value.VariantType != ua.VariantType.Null:
            return current.Value.VariantType
        for _ in range(10):  # a vendor's own type, such as REAL, descends from a built-in one
            if data_type == ua.NodeId(_Id.Enumeration):
                return ua.VariantType.Int32
            if kind := _WIRE_TYPES.get(data_type) or _FREE_CHOICE.get(data_type):
                return kind
            parents = await self._client.get_node(data_type).get_references(
                _Id.HasSubtype, ua.BrowseDirection.Inverse
            )
            if not parents or parents[0].NodeId == ua.NodeId(_Id.Structure):
                break
            data_type = parents[0].NodeId
        raise TagError("the node's type is not a number")

    async def properties(self, node: ua.NodeId) -> dict[str, object]:
        """A node's properties by name, such as EngineeringUnits."""
        found = await self._client.get_node(node).get_references(_Id.HasProperty, ua.BrowseDirection.Forward)
        values = await self.read([item(each.NodeId) for each in found])
        return {each.BrowseName.Name: good_value(value) for each, value in zip(found, values, strict=True)}


def _one_each(results: list[ua.DataValue] | None, expected: int) -> list[ua.DataValue]:
    if results is None or len(results) != expected:
        raise ua.UaError(f"{len(results or ())} results for {expected} nodes")
    return results
