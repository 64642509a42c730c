"""Who we are to a server, and whether we believe who it says it is."""

import asyncio
import logging
import socket
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.x509 import verification

from softgauge_drivers.opcua import certificates
from softgauge_drivers.opcua.certificates import Identity
from softgauge_drivers.opcua.settings import OpcUaSettings
from softgauge_estimators.errors import InputError, OperationError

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


class UntrustedServerError(OperationError):
    """The server answers, but one side will not have the other. Trying again soon is no use."""


class Credentials:
    """The files and secrets of a source. Loaded anew for each connection, so they can be replaced."""

    def __init__(self, settings: OpcUaSettings, folder: Path, place: str) -> None:
        self._settings, self._place = settings, place
        self.expiry: float | None = None
        self._own_files: tuple[Path, Path] | None = None
        self._own: Identity | None = None
        self._user: Identity | None = None
        self._trusted: list[x509.Certificate] = []
        self._revocations: list[x509.CertificateRevocationList] = []
        self._password = settings.password and settings.password.read(folder, f"{place}.password")
        if settings.certificate and settings.private_key:
            self._own_files = folder / settings.certificate, folder / settings.private_key
            if any(file.exists() for file in self._own_files):
                self._own = Identity.load(*self._own_files, f"{place}.certificate")
                self._own.application_uri(f"{place}.certificate")
        if settings.user_certificate and settings.user_private_key:
            files = folder / settings.user_certificate, folder / settings.user_private_key
            self._user = Identity.load(*files, f"{place}.user_certificate")
        if settings.server_certificate:
            pinned = folder / settings.server_certificate
            self._trusted = certificates.load_certificates(pinned, f"{place}.server_certificate")[:1]
        if settings.trusted:
            place, trusted = f"{place}.trusted", folder / settings.trusted
            for file in certificates.certificate_files(trusted, place):
                self._trusted += certificates.load_certificates(file, place)
            if not self._trusted:
                raise InputError(f"{place}: there is no certificate in {trusted}")
            self._revocations = certificates.load_revocations(trusted, place)

    async def secure(self, client: Client) -> None:
        """Choose an endpoint and set the client up for it. The address stays ours, whatever is advertised."""
        client.application_uri = f"urn:{socket.gethostname()}:softgauge:client"
        if self._own_files and not self._own:
            self._own = await asyncio.to_thread(
                Identity.create, client.application_uri, [socket.gethostname()]
            )
            self._own.save(*self._own_files)
            log.info(
                "%s: made the certificate %s; the server has to trust it", self._place, self._own_files[0]
            )
        in_use = [identity.certificate for identity in (self._own, self._user) if identity]
        in_use += self._trusted if self._settings.server_certificate else []
        self._check_dates(in_use)
        policy, offered = await self._negotiate(client)
        if self._own:
            server = self._verified(offered)
            self._check_dates([*in_use, server])
            client.application_uri = self._own.application_uri(self._place)
            client.security_policy = policy(server, *self._own, MODES[self._settings.security])
            client.uaclient.set_security(client.security_policy)

    async def log_in(self, client: Client) -> None:
        if self._user:
            client.user_private_key = self._user.key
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

    async def _negotiate(self, client: Client) -> tuple[type, bytes | None]:
        settings = self._settings
        wanted = [each for each in POLICIES if settings.policy in (None, _policy_name(each.URI))]
        if settings.security == "none":
            wanted = [security_policies.SecurityPolicyNone]
        try:
            endpoints: Sequence[ua.EndpointDescription] = await client.connect_and_get_server_endpoints()
        except (ua.UaStatusCodeError, ConnectionError):
            if settings.policy and settings.server_certificate:  # enough for a server that hides its list
                return wanted[0], None
            raise
        for policy in wanted:
            for each in endpoints:
                if (each.SecurityPolicyUri, each.SecurityMode) == (policy.URI, MODES[settings.security]):
                    return policy, each.ServerCertificate or b""
        words = {mode: word for word, mode in MODES.items()}
        offers = {
            f"{words.get(each.SecurityMode)} ({_policy_name(each.SecurityPolicyUri)})" for each in endpoints
        }
        raise UntrustedServerError(
            f"the server does not offer {settings.security} "
            f"({', '.join(_policy_name(each.URI) for each in wanted)}); it offers {', '.join(sorted(offers))}"
        )

    def _verified(self, offered: bytes | None) -> x509.Certificate:
        if offered is None:
            return self._trusted[0]
        try:
            server = certificates.leading_certificate(offered)
        except ValueError:
            raise UntrustedServerError("the server presents no readable certificate") from None
        if server not in self._trusted and (problem := self._doubt(server)):
            raise UntrustedServerError(f"the server's certificate {certificates.describe(server)} {problem}")
        return server

    def _doubt(self, server: x509.Certificate) -> str | None:
        if self._settings.server_certificate:
            return "is not the one in server_certificate"
        if late := certificates.out_of_date(server):
            return late
        # The web's rules on extensions do not fit OPC UA: ask only that an issuer is an authority.
        lenient = verification.ExtensionPolicy.permit_all()
        authority = lenient.require_present(x509.BasicConstraints, verification.Criticality.AGNOSTIC, None)
        builder = verification.PolicyBuilder().extension_policies(ca_policy=authority, ee_policy=lenient)
        try:
            chain = (
                builder.store(verification.Store(self._trusted)).build_client_verifier().verify(server, [])
            )
        except verification.VerificationError:
            return "is not issued by an authority in trusted"
        for revocations in self._revocations:
            for each in chain.chain:
                listed = revocations.get_revoked_certificate_by_serial_number(each.serial_number)
                if listed is not None and each.issuer == revocations.issuer:
                    return "is revoked"
        host = urlsplit(self._settings.url).hostname or ""
        return None if certificates.names_host(server, host) else f"is not issued for {host}"

    def _check_dates(self, in_use: Sequence[x509.Certificate]) -> None:
        self.expiry = min((each.not_valid_after_utc.timestamp() for each in in_use), default=None)
        for each in in_use:
            if late := certificates.out_of_date(each):
                raise UntrustedServerError(f"the certificate {certificates.describe(each)} {late}")


def _policy_name(uri: str | None) -> str:
    return (uri or "").rpartition("#")[2]
