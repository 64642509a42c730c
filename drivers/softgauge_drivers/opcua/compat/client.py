"""asyncua's client without its background tasks, with our own waiting for replies."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

_LONGEST_CLOSE_SECONDS = 1.0
_SMALLEST_RANDOM_TOKEN = 2**20


class MalformedReplyError(Exception):
    """One reply cannot be used. The connection itself may be sound."""


class Ticket(NamedTuple):
    """What it takes to pick a session up again on a new connection."""

    token: ua.NodeId
    nonce: bytes | None
    server_certificate: bytes | None
    login_policies: list[ua.UserTokenPolicy]
    timeout_ms: float


class BareClient(Client):  # type: ignore[misc]
    session_timeout: float

    def __init__(self, url: str, timeout: float) -> None:
        super().__init__(url, timeout=timeout)
        self._reply_seconds = timeout
        self._renewed_at = time.monotonic()

    async def ask(self, request: Any, patience: float | None = None) -> Any:
        """The response to a request. Raises `TimeoutError`, `UaStatusCodeError` or `MalformedReplyError`."""
        protocol = self.uaclient.protocol
        if protocol is None:
            raise ConnectionError
        patience = patience or self._reply_seconds
        reply = protocol._send_request(request, patience)
        try:
            # Unlike asyncua's `wait_for`, this keeps a reply that arrived while the process was held up.
            await asyncio.wait([reply], timeout=patience)
        finally:
            is_late = reply.cancel()
        if is_late:
            raise TimeoutError
        data = reply.result()
        try:
            protocol.check_answer(data, "")
            response = struct_from_binary(
                getattr(ua, type(request).__name__.replace("Request", "Response")), data
            )
        except ua.UaStatusCodeError:
            raise
        except Exception as error:  # asyncua lets any error out when it decodes garbage
            raise MalformedReplyError from error
        response.ResponseHeader.ServiceResult.check()
        return response

    def use_security(self, policy: Any) -> None:
        self.security_policy = policy
        self.uaclient.set_security(policy)

    def offer_logins(self, policies: Sequence[ua.UserTokenPolicy]) -> None:
        """asyncua logs in with the first policy of the right kind."""
        self._policy_ids = list(policies)

    def ticket(self) -> Ticket | None:
        token = self.uaclient.session.authentication_token
        # A server that counts its tokens may give ours to somebody else after a restart.
        if isinstance(token.Identifier, int) and token.Identifier < _SMALLEST_RANDOM_TOKEN:
            return None
        server = self.security_policy.peer_certificate
        return Ticket(token, self._server_nonce, server, self._policy_ids, self.session_timeout)

    async def resume(self, ticket: Ticket, log_in: Any) -> bool:
        """Take over the session that a cut link left behind. `log_in` is awaited with this client."""
        policy = self.security_policy
        server = policy.peer_certificate
        self.uaclient.session.restore_authentication_token(ticket.token)
        self._server_nonce = ticket.nonce
        self._policy_ids = ticket.login_policies
        policy.peer_certificate = server or ticket.server_certificate
        try:
            await log_in(self)
        except ua.UaStatusCodeError:
            self.uaclient.session.reset_authentication_token()
            policy.peer_certificate = server
            return False
        self.session_timeout = ticket.timeout_ms
        return True

    async def renew_channel_if_due(self) -> None:
        if (
            time.monotonic() - self._renewed_at > self.secure_channel_timeout / 2000
            and self.uaclient.protocol
        ):
            # asyncua judges replies under the old key by the server's date for it, against our clock.
            self.uaclient.protocol._connection.security_token.CreatedAt = datetime.now(UTC)
            await self.open_secure_channel(renew=True)
            self._renewed_at = time.monotonic()

    async def hang_up(self, *, has_session: bool) -> bool:
        """Close the connection within a second. True if the server confirmed the end of the session."""
        protocol = self.uaclient.protocol
        if protocol is None or (transport := protocol.transport) is None:
            return False
        is_confirmed = False
        try:
            with suppress(Exception):
                if has_session:
                    request = ua.CloseSessionRequest(DeleteSubscriptions=True)
                    await self.ask(request, min(self._reply_seconds, _LONGEST_CLOSE_SECONDS))
                    is_confirmed = True
                await self.close_secure_channel()
        finally:
            transport.abort()  # `close` would wait for ever to flush to a dead peer
        return is_confirmed
