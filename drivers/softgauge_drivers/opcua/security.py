"""Who we are to a server, and whether we believe who it says it is."""

import asyncio
import logging
import socket
from collections.abc import Sequence
from math import inf
from pathlib import Path

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.x509 import verification

from softgauge_drivers.opcua import certificates
from softgauge_drivers.opcua.certificates import Identity
from softgauge_drivers.opcua.compat.client import BareClient
from softgauge_drivers.opcua.credential_files import CredentialFiles
from softgauge_estimators.errors import OperationError

log = logging.getLogger(__name__)

MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
POLICIES = (  # strongest first; those built on SHA-1 are left out
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_LOGIN_RANKS = {  # a policy that asyncua cannot use comes after all of these
    policy.URI: rank
    for rank, policy in enumerate(
        [
            *POLICIES,
            security_policies.SecurityPolicyBasic256,
            security_policies.SecurityPolicyBasic128Rsa15,
            security_policies.SecurityPolicyNone,
        ]
    )
}


class UntrustedServerError(OperationError):
    """The server answers, but one side will not have the other. Trying again soon is no use."""


class Credentials(CredentialFiles):
    """Secures a client's channel, and logs it in."""

    async def secure(self, client: BareClient) -> None:
        """Choose an endpoint and set the client up for it. The address stays ours, whatever is advertised."""
        client.application_uri = f"urn:{socket.gethostname()}:softgauge:client"
        if self._own_files and not self._own:
            self._own = await self._make_own(client.application_uri, *self._own_files)
        in_use = [identity.certificate for identity in (self._own, self._user) if identity]
        in_use += self._trusted if self._settings.server_certificate else []
        self._check_dates(in_use)
        policy, server = await self._negotiate(client)
        if self._own and server:
            self._check_dates([*in_use, server])
            client.application_uri = self._own.application_uri(self._place)
            mode = MODES[self._settings.security]
            own = self._own
            client.use_security(policy(server, own.certificate, own.key, mode, host_cert_chain=own.issuers))

    def login_policies(
        self, client: BareClient, endpoints: Sequence[ua.EndpointDescription]
    ) -> list[ua.UserTokenPolicy]:
        """The ways to log in on the client's channel, the best protected first."""
        channel = client.security_policy
        offered = [
            policy
            for each in endpoints
            if (each.SecurityPolicyUri, each.SecurityMode) == (channel.URI, channel.Mode) and _is_binary(each)
            for policy in each.UserIdentityTokens or ()
        ]
        return sorted(offered, key=lambda each: _LOGIN_RANKS.get(each.SecurityPolicyUri or channel.URI, inf))

    async def log_in(self, client: BareClient) -> None:
        if self._user:
            client.user_private_key = self._user.key
            client.user_certificate_chain = list(self._user.issuers)
            await client.activate_session(certificate=self._user.certificate)
        elif self._password:
            token_policy = client.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
            readable = token_policy == security_policies.SecurityPolicyNone.URI
            if (
                readable
                and self._settings.security != "sign_and_encrypt"
                and not self._settings.allow_insecure
            ):
                raise UntrustedServerError(
                    'the password would travel unencrypted: use security = "sign_and_encrypt", '
                    "or allow_insecure = true"
                )
            await client.activate_session(self._settings.username, self._password.get_secret_value())
        else:
            await client.activate_session()

    async def _make_own(self, uri: str, certificate_file: Path, key_file: Path) -> Identity:
        made = await asyncio.to_thread(Identity.create, uri, [socket.gethostname()])
        # The connection to the other server of a pair may have been quicker.
        if key_file.exists():  # noqa: ASYNC240
            return Identity.load(certificate_file, key_file, f"{self._place}.certificate")
        made.save(certificate_file, key_file)
        log.info("%s: made the certificate %s; the server has to trust it", self._place, certificate_file)
        return made

    async def _negotiate(self, client: BareClient) -> tuple[type, x509.Certificate | None]:
        """The strongest policy whose endpoint takes our kind of login and has a trusted certificate."""
        settings = self._settings
        wanted = [each for each in POLICIES if settings.policy in (None, _policy_name(each.URI))]
        if settings.security == "none":
            wanted = [security_policies.SecurityPolicyNone]
        try:
            endpoints: Sequence[ua.EndpointDescription] = await client.connect_and_get_server_endpoints()
        except (ua.UaStatusCodeError, ConnectionError):
            if settings.policy and settings.server_certificate:  # enough for a server that hides its list
                return wanted[0], self._trusted[0]
            raise
        candidates = [
            (policy, each)
            for policy in wanted
            for each in endpoints
            if (each.SecurityPolicyUri, each.SecurityMode) == (policy.URI, MODES[settings.security])
            and _is_binary(each)
        ]
        doubts = []
        for policy, each in sorted(candidates, key=lambda candidate: not self._takes_our_login(candidate[1])):
            try:
                return policy, self._verified(each.ServerCertificate or b"") if self._own else None
            except UntrustedServerError as doubt:
                doubts.append(doubt)
        if doubts:
            raise doubts[0]
        words = {mode: word for word, mode in MODES.items()}
        offers = {
            f"{words.get(each.SecurityMode)} ({_policy_name(each.SecurityPolicyUri)})" for each in endpoints
        }
        raise UntrustedServerError(
            f"the server does not offer {settings.security} "
            f"({', '.join(_policy_name(each.URI) for each in wanted)}); it offers {', '.join(sorted(offers))}"
        )

    def _takes_our_login(self, endpoint: ua.EndpointDescription) -> bool:
        kind = "Certificate" if self._user else "UserName" if self._password else "Anonymous"
        return any(each.TokenType == ua.UserTokenType[kind] for each in endpoint.UserIdentityTokens or ())

    def _verified(self, offered: bytes) -> x509.Certificate:
        try:
            server, *issuers = certificates.split_chain(offered)
        except ValueError:
            raise UntrustedServerError("the server presents no readable certificate") from None
        if server not in self._trusted and (problem := self._doubt(server, issuers)):
            raise UntrustedServerError(f"the server's certificate {certificates.describe(server)} {problem}")
        return server

    def _doubt(self, server: x509.Certificate, issuers: list[x509.Certificate]) -> str | None:
        if self._settings.server_certificate:
            return f"is not the one in {self._pinned_key}"
        if late := certificates.out_of_date(server):
            return late
        # The web's rules on extensions do not fit OPC UA: ask only that an issuer is an authority.
        lenient = verification.ExtensionPolicy.permit_all()
        authority = lenient.require_present(x509.BasicConstraints, verification.Criticality.AGNOSTIC, None)
        builder = verification.PolicyBuilder().extension_policies(ca_policy=authority, ee_policy=lenient)
        try:
            chain = (
                builder.store(verification.Store(self._trusted))
                .build_client_verifier()
                .verify(server, issuers)
            )
        except verification.VerificationError:
            return "is not issued by an authority in trusted"
        for revocations in self._revocations:
            for each in chain.chain:
                listed = revocations.get_revoked_certificate_by_serial_number(each.serial_number)
                if listed is not None and each.issuer == revocations.issuer:
                    return "is revoked"
        return None if certificates.names_host(server, self._host) else f"is not issued for {self._host}"

    def _check_dates(self, in_use: Sequence[x509.Certificate]) -> None:
        self.expiry = min((each.not_valid_after_utc.timestamp() for each in in_use), default=None)
        for each in in_use:
            if late := certificates.out_of_date(each):
                raise UntrustedServerError(f"the certificate {certificates.describe(each)} {late}")


def _is_binary(endpoint: ua.EndpointDescription) -> bool:
    """A server may also list endpoints for HTTPS."""
    return str(endpoint.EndpointUrl or "opc.tcp").startswith("opc.tcp")


def _policy_name(uri: str | None) -> str:
    return (uri or "").rpartition("#")[2]
