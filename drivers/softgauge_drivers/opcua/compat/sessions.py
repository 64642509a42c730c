"""The server's sessions. Each has a random token, and belongs to one client and one channel at a time."""

import secrets
from math import isfinite
from time import monotonic
from typing import Any
from uuid import uuid4

from asyncua import ua

from softgauge_drivers.opcua.compat.browsing import BrowsePoints
from softgauge_drivers.opcua.compat.continuation import ContinuationPoints
from softgauge_drivers.opcua.compat.requests import SecureChannel, ServiceRequest, refusal
from softgauge_drivers.opcua.compat.subscriptions import Publisher

NONCE_BYTES = 32
_SHORTEST_TIMEOUT_MS = 5_000.0
_LONGEST_TIMEOUT_MS = 600_000.0
_MOST_SESSIONS = 200
_MOST_SESSIONS_PER_CHANNEL = 10


class ServerSession:
    """One client's session, and all that belongs to it."""

    def __init__(self, channel: SecureChannel, asked: ua.CreateSessionParameters) -> None:
        self.id = ua.NodeId(uuid4(), 1)
        self.token = ua.NodeId(secrets.token_bytes(32), 0, ua.NodeIdType.ByteString)
        self.nonce = secrets.token_bytes(NONCE_BYTES)
        timeout = asked.RequestedSessionTimeout if isfinite(asked.RequestedSessionTimeout) else 0.0
        self.timeout_ms: float = min(max(timeout, _SHORTEST_TIMEOUT_MS), _LONGEST_TIMEOUT_MS)
        self.channel: SecureChannel | None = channel
        """None from the loss of a connection until the client comes back."""
        self.security = channel.security
        self.is_active = False
        self.last_used = monotonic()
        self.publisher = Publisher(channel.security)
        self.browse_points: BrowsePoints = ContinuationPoints()
        self.history_points: ContinuationPoints[Any] = ContinuationPoints()


class Sessions:
    """The open sessions, by their secret tokens."""

    def __init__(self) -> None:
        self._by_token: dict[ua.NodeId, ServerSession] = {}

    def on(self, channel: SecureChannel | None) -> list[ServerSession]:
        return [session for session in self._by_token.values() if session.channel is channel]

    def create(self, channel: SecureChannel, asked: ua.CreateSessionParameters) -> ServerSession:
        """When there is no room, a session that is least likely to be missed makes way."""
        if len(own := self.on(channel)) >= _MOST_SESSIONS_PER_CHANNEL:
            self.close(min(own, key=_worth))
        elif len(self._by_token) >= _MOST_SESSIONS:
            unused = [each for each in self._by_token.values() if not (each.is_active and each.channel)]
            if not unused:
                raise refusal("BadTooManySessions")
            self.close(min(unused, key=_worth))
        session = ServerSession(channel, asked)
        self._by_token[session.token] = session
        return session

    def find(self, request: ServiceRequest, *, may_move: bool = False) -> ServerSession:
        """The session of a request. With `may_move`, an equally secured channel can claim an active one."""
        session = self._by_token.get(request.header.AuthenticationToken)
        if session is None:
            raise refusal("BadSessionIdInvalid")
        if session.channel is not request.channel:
            if not (may_move and session.is_active):
                raise refusal("BadSecureChannelIdInvalid")
            if session.security != request.channel.security:
                raise refusal("BadSecurityChecksFailed")
        session.last_used = monotonic()
        return session

    def activate(self, session: ServerSession, channel: SecureChannel) -> None:
        if session.channel is not channel:
            session.publisher.refuse_requests("BadSecureChannelIdInvalid")
        session.channel = channel
        session.is_active = True
        session.nonce = secrets.token_bytes(NONCE_BYTES)

    def detach(self, channel: SecureChannel) -> None:
        """The channel is lost. Its active sessions wait for their client until they time out."""
        for session in self.on(channel):
            session.channel = None
            session.publisher.refuse_requests("BadSecureChannelClosed")
            if not session.is_active:
                self.close(session)

    def close(self, session: ServerSession, *, keep_subscriptions: bool = False) -> None:
        """Subscriptions are kept, for their lifetime, only where they can be transferred."""
        del self._by_token[session.token]
        session.publisher.refuse_requests("BadSessionClosed")
        if not (keep_subscriptions and session.security.certificate):
            for subscription in list(session.publisher.subscriptions.values()):
                subscription.delete()

    def expire(self) -> None:
        """Close the sessions that have timed out, and a connection that is left with none."""
        for session in list(self._by_token.values()):
            if 1000 * (monotonic() - session.last_used) > session.timeout_ms:
                self.close(session, keep_subscriptions=True)
                if session.channel and not self.on(session.channel):
                    session.channel.disconnect()


def _worth(session: ServerSession) -> tuple[bool, bool, float]:
    return bool(session.publisher.subscriptions), session.is_active, session.last_used
