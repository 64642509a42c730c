"""One client's secure channel: who is admitted, and the services that need no active session."""

import logging
from time import monotonic
from typing import Any, NamedTuple, Protocol

from asyncua import ua
from asyncua.common.utils import NotEnoughData
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import Primitives, struct_from_binary, struct_to_binary
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding

from softgauge_drivers.opcua.certificates import leading_certificate
from softgauge_drivers.opcua.compat.requests import ChannelSecurity, ServiceRequest, refusal
from softgauge_drivers.opcua.compat.services import SessionServices
from softgauge_drivers.opcua.compat.sessions import NONCE_BYTES, Sessions

log = logging.getLogger(__name__)

_ADMISSION_SECONDS = 60.0
"""Until a certificate is judged again: nothing forces a client to renew its channel."""
_REQUEST_SUFFIX = "Request_Encoding_DefaultBinary"
_SERVICE_NAMES = {
    ua.NodeId(number): name.removesuffix(_REQUEST_SUFFIX)
    for number, name in ua.ObjectIdNames.items()
    if name.endswith(_REQUEST_SUFFIX)
}
_ENUMERATION_REFUSALS = {
    "TimestampsToReturn": "BadTimestampsToReturnInvalid",
    "MonitoringMode": "BadMonitoringModeInvalid",
    "BrowseDirection": "BadBrowseDirectionInvalid",
}
_BINARY_TRANSPORT = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"


class CertificateJudge(Protocol):
    """Decides which clients may connect."""

    def admits(self, der: bytes | None, /) -> bool: ...


class Shared(NamedTuple):
    """What all channels of a server share."""

    sessions: Sessions
    services: SessionServices
    allow_list: CertificateJudge | None


class ServerChannel(UaProcessor):  # type: ignore[misc]
    """asyncua decrypts and assembles the messages. Every request is then judged and answered here."""

    def __init__(self, shared: Shared, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sessions, self._services, self._allow_list = shared
        self._admitted_until = 0.0
        self._most_response_bytes = 0

    @property
    def security(self) -> ChannelSecurity:
        policy = self._connection.security_policy
        if policy.Mode == ua.MessageSecurityMode.None_:
            return ChannelSecurity(policy.URI, policy.Mode, None)
        return ChannelSecurity(policy.URI, policy.Mode, _leaf(policy.peer_certificate))

    def send(self, request: ServiceRequest, response: Any) -> None:
        if self._transport.is_closing():
            return
        response.ResponseHeader.RequestHandle = request.header.RequestHandle
        body = struct_to_binary(response)
        if 0 < self._most_response_bytes < len(body) and not isinstance(response, ua.ServiceFault):
            request.refuse("BadResponseTooLarge")
        else:
            request_id = request.sequence_header.RequestId
            self._transport.write(self._connection.message_to_binary(body, request_id=request_id))

    def disconnect(self) -> None:
        self._transport.abort()

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Any) -> None:
        self._admitted_until = 0.0  # also on renewal, which ends the stay of a client taken off the list
        super().open_secure_channel(algohdr, seqhdr, body)

    async def _process_message(self, typeid: ua.NodeId, requesthdr: Any, seqhdr: Any, body: Any) -> bool:
        """Returns whether the connection stays open."""
        service = _SERVICE_NAMES.get(typeid, "")
        if not self._connection.is_open() or service == "CloseSecureChannel":
            return False
        try:
            await self._answer(service, ServiceRequest(self, requesthdr, seqhdr), body)
        except ua.UaStatusCodeError:
            raise
        except Exception:  # asyncua answers BadInternalError, but its own log is turned off
            log.exception("the OPC UA server could not answer a %s request", service)
            raise
        return True

    async def _answer(self, service: str, request: ServiceRequest, body: Any) -> None:
        if service == "GetEndpoints":
            asked = _parameters(service, body)
            is_offered = not asked.ProfileUris or _BINARY_TRANSPORT in asked.ProfileUris
            endpoints = await self.iserver.get_endpoints(asked, self.sockname) if is_offered else []
            request.reply(ua.GetEndpointsResponse(Endpoints=endpoints))
            return
        if service == "FindServers":
            servers = self.iserver.find_servers(_parameters(service, body), self.sockname)
            request.reply(ua.FindServersResponse(Servers=servers))
            return
        self._admit()
        if service == "CreateSession":
            request.reply(await self._create_session(_parameters(service, body)))
        elif service == "ActivateSession":
            request.reply(self._activate_session(request, _parameters(service, body)))
        elif service == "CloseSession":
            session = self._sessions.find(request)
            self._sessions.close(session, keep_subscriptions=not Primitives.Boolean.unpack(body))
            request.reply(ua.CloseSessionResponse())
        else:
            self._services.check_supported(service)
            session = self._sessions.find(request)
            if not session.is_active:
                raise refusal("BadSessionNotActivated")
            await self._services.answer(service, _parameters(service, body), request, session)

    def _admit(self) -> None:
        """asyncua opens a plain channel for discovery even when only secured ones are offered."""
        if self._allow_list and monotonic() >= self._admitted_until:
            certificate = self.security.certificate
            if not self._allow_list.admits(certificate):
                raise refusal("BadSecurityChecksFailed" if certificate else "BadSecurityModeRejected")
            self._admitted_until = monotonic() + _ADMISSION_SECONDS

    async def _create_session(self, asked: ua.CreateSessionParameters) -> Any:
        policy = self._connection.security_policy
        signature = ua.SignatureData()
        if certificate := self.security.certificate:
            if not (asked.ClientCertificate or b"").startswith(certificate):
                raise refusal("BadSecurityChecksFailed")
            if len(asked.ClientNonce or b"") < NONCE_BYTES:
                raise refusal("BadNonceInvalid")
            signature.Algorithm = policy.AsymmetricSignatureURI
            signature.Signature = policy.asymmetric_cryptography.signature(certificate + asked.ClientNonce)
        endpoints = await self.iserver.get_endpoints(
            ua.GetEndpointsParameters(asked.EndpointUrl), self.sockname
        )
        session = self._sessions.create(self, asked)
        self._most_response_bytes = asked.MaxResponseMessageSize
        result = ua.CreateSessionResult(
            SessionId=session.id,
            AuthenticationToken=session.token,
            RevisedSessionTimeout=session.timeout_ms,
            ServerNonce=session.nonce,
            ServerCertificate=endpoints[0].ServerCertificate if certificate else None,
            ServerEndpoints=endpoints,
            ServerSignature=signature,
            MaxRequestMessageSize=self._limits.max_message_size,
        )
        return ua.CreateSessionResponse(Parameters=result)

    def _activate_session(self, request: ServiceRequest, asked: ua.ActivateSessionParameters) -> Any:
        session = self._sessions.find(request, may_move=True)
        if self.security.certificate:
            policy = self._connection.security_policy
            try:
                policy.asymmetric_cryptography.verify(
                    policy.host_certificate + session.nonce, asked.ClientSignature.Signature or b""
                )
            except InvalidSignature:
                raise refusal("BadApplicationSignatureInvalid") from None
        # Clients are known by their certificate. An absent login counts as anonymous.
        if asked.UserIdentityToken and not isinstance(asked.UserIdentityToken, ua.AnonymousIdentityToken):
            raise refusal("BadIdentityTokenRejected")
        self._sessions.activate(session, self)
        return ua.ActivateSessionResponse(Parameters=ua.ActivateSessionResult(ServerNonce=session.nonce))


def _parameters(service: str, body: Any) -> Any:
    try:
        return struct_from_binary(getattr(ua, f"{service}Parameters"), body)
    except (NotEnoughData, ValueError, ua.UaError) as error:  # also a number that is not in its enumeration
        for name, status in _ENUMERATION_REFUSALS.items():
            if f"not a valid {name}" in str(error):
                raise refusal(status) from None
        raise refusal("BadDecodingError") from None


def _leaf(chain: bytes) -> bytes:
    return leading_certificate(chain).public_bytes(Encoding.DER)
