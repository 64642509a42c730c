"""One session with a server: opening and closing it, and reading in requests that the server can take."""

from collections.abc import Sequence
from time import monotonic
from typing import Any, NamedTuple

from asyncua import ua

from softgauge_drivers.opcua.compat.client import BareClient, MalformedReplyError, Ticket
from softgauge_drivers.opcua.security import Credentials, UntrustedServerError
from softgauge_drivers.opcua.settings import OpcUaSettings
from softgauge_drivers.opcua.values import good_value

_Code, _Id, _Attribute = ua.StatusCodes, ua.ObjectIds, ua.AttributeIds
_LARGEST_BATCH = 250  # decoding a reply holds up the event loop
_SMALL_BATCH_SECONDS = 60.0
_TOO_LARGE = {
    _Code.BadTooManyOperations,
    _Code.BadRequestTooLarge,
    _Code.BadResponseTooLarge,
    _Code.BadEncodingLimitsExceeded,
}
_ONE_BAD_NODE = {  # some servers fail a whole request for the sake of one node
    _Code.BadInternalError,
    _Code.BadUnexpectedError,
    _Code.BadEncodingError,
    _Code.BadNodeIdInvalid,
    _Code.BadNodeIdUnknown,
    _Code.BadNotReadable,
    _Code.BadNoCommunication,
    _Code.BadDeviceFailure,
}


class Stamped(NamedTuple):
    """A node's value, and the time on our clock at which it was known to be current."""

    data: ua.DataValue
    time: float


def item(node: ua.NodeId | int, attribute: int = _Attribute.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=ua.NodeId(node) if isinstance(node, int) else node, AttributeId=attribute)


def absent(code: int) -> ua.DataValue:
    return ua.DataValue(StatusCode=ua.StatusCode(code))


class Session:
    """It has no background task: whoever polls it keeps it alive."""

    def __init__(self, url: str, settings: OpcUaSettings, before: "Session | None" = None) -> None:
        """`before` is the last session with this server, which may have been cut off."""
        self._client = client = BareClient(url, settings.timeout)
        client.name = client.description = "softgauge"
        client.product_uri = "urn:softgauge"
        client.session_timeout = settings.session_timeout * 1000
        self.ask = client.ask
        self.renew_if_due = client.renew_channel_if_due
        self.timeout = settings.timeout
        self._ticket: Ticket | None = before._ticket if before else None
        self._is_created = False
        self._announced_batch = _LARGEST_BATCH
        self._small_batch = _LARGEST_BATCH
        self._small_batch_until = 0.0

    @property
    def longest_silence(self) -> float:
        """How long we may say nothing without losing the session or the channel."""
        shortest: float = min(self._client.session_timeout / 3, self._client.secure_channel_timeout / 5)
        return max(shortest / 1000, 0.1)

    @property
    def batch_size(self) -> int:
        """The most nodes in one request. A size that was refused is tried again after a minute."""
        return self._small_batch if monotonic() < self._small_batch_until else self._announced_batch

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
        ticket, self._ticket = self._ticket, None
        self._is_created = ticket is not None and await client.resume(ticket, credentials.log_in)
        if not self._is_created:
            created = await client.create_session()
            self._is_created = True
            client.offer_logins(credentials.login_policies(client, created.ServerEndpoints))
            await credentials.log_in(client)
        self._ticket = client.ticket()
        [limit] = await self.read([item(_Id.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)])
        if isinstance(most := good_value(limit), int) and most > 0:
            self._announced_batch = min(_LARGEST_BATCH, most)

    async def close(self) -> None:
        """Give the session back if the server still listens. Takes a second at most."""
        if await self._client.hang_up(has_session=self._is_created):
            self._ticket = None

    async def read(
        self, items: Sequence[ua.ReadValueId], patience: float | None = None
    ) -> list[ua.DataValue]:
        """One result for each item, read in order. `patience` replaces the timeout of each request."""
        results: list[ua.DataValue] = []
        while len(results) < len(items):
            results += await self._read_batch(items[len(results) : len(results) + self.batch_size], patience)
        return results

    async def references(
        self, node: ua.NodeId, kind: int, *, inverse: bool = False
    ) -> list[ua.ReferenceDescription]:
        direction = ua.BrowseDirection.Inverse if inverse else ua.BrowseDirection.Forward
        wanted = ua.BrowseDescription(node, direction, ua.NodeId(kind), True, 0, ua.BrowseResultMask.All)
        view = ua.ViewDescription(Timestamp=ua.get_win_epoch())
        response = await self.ask(ua.BrowseRequest(Parameters=ua.BrowseParameters(view, 0, [wanted])))
        return list(one_each(response.Results, 1)[0].References or ())

    async def _read_batch(
        self, items: Sequence[ua.ReadValueId], patience: float | None
    ) -> list[ua.DataValue]:
        asked = ua.ReadParameters(
            MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Source, NodesToRead=items
        )
        try:
            return one_each((await self.ask(ua.ReadRequest(Parameters=asked), patience)).Results, len(items))
        except MalformedReplyError:
            code = _Code.BadDecodingError
        except ua.UaStatusCodeError as error:
            if (code := error.code) not in _TOO_LARGE | _ONE_BAD_NODE:
                raise
        if len(items) == 1:
            return [absent(code)]
        half = (len(items) + 1) // 2
        if code in _TOO_LARGE:
            self._small_batch = min(self.batch_size, half)
            self._small_batch_until = monotonic() + _SMALL_BATCH_SECONDS
        return await self.read(items[:half], patience) + await self.read(items[half:], patience)


def one_each(results: list[Any] | None, expected: int) -> list[Any]:
    if results is None or len(results) != expected:
        raise MalformedReplyError
    return results
