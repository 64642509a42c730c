"""Who may connect, and the certificate that we show them."""

import logging
import socket
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from softgauge.config.opcua import OpcUaServerSettings
from softgauge.host.sockets import is_loopback, split_address
from softgauge_drivers.files import write_whole
from softgauge_drivers.opcua import certificates
from softgauge_drivers.opcua.certificates import Identity
from softgauge_estimators.errors import InputError, OperationError

log = logging.getLogger(__name__)

_MOST_REFUSALS_KEPT = 20


class AllowList:
    """Exact certificates, read anew for each connection so that a change needs no restart."""

    def __init__(self, clients: Path, rejected: Path) -> None:
        self._clients = clients
        self._rejected = rejected
        self._logged: set[str] = set()
        for file in certificates.certificate_files(clients, "opcua.clients"):
            certificates.load_certificates(file, "opcua.clients")

    def admits(self, presented: bytes | None) -> bool:
        """`presented` is the certificate whose key opened the channel; a plain channel has none."""
        if not presented:
            self._log("a client without security")
            return False
        client = certificates.leading_certificate(presented)
        allowed = []
        with suppress(InputError):
            for file in certificates.certificate_files(self._clients, "opcua.clients"):
                with suppress(InputError):  # one half-copied file must not lock the others out
                    allowed += certificates.load_certificates(file, "opcua.clients")
        if client not in allowed:
            copy = self._rejected / f"{certificates.fingerprint(client)}.der"
            self._log(f"the unknown certificate {certificates.describe(client)}; see {self._rejected}")
            with suppress(OSError, InputError, OperationError):
                self._keep(copy, client.public_bytes(Encoding.DER))
            return False
        if late := certificates.out_of_date(client):
            self._log(f"the certificate {certificates.describe(client)}, which {late}")
        return not late

    def _keep(self, copy: Path, content: bytes) -> None:
        if not copy.exists():
            self._rejected.mkdir(parents=True, exist_ok=True)
            write_whole(copy, content)
            kept = sorted(self._rejected.glob("*.der"), key=lambda file: file.stat().st_mtime)
            for oldest in kept[:-_MOST_REFUSALS_KEPT]:
                oldest.unlink()

    def _log(self, who: str) -> None:
        if who not in self._logged:  # clients retry for ever
            if len(self._logged) >= 1000:
                self._logged.clear()
            self._logged.add(who)
            log.warning("the OPC UA server refused %s", who)


def default_uri() -> str:
    return f"urn:{socket.gethostname()}:softgauge"


def stored_identity(settings: OpcUaServerSettings, folder: Path) -> Identity:
    """Made once and never replaced behind the user's back, since every client would have to trust it anew."""
    files = folder / "server.der", folder / "server.key"
    if any(file.exists() for file in files):
        return Identity.load(*files, "opcua")
    bound = split_address(settings.listen)[0]
    hosts = [split_address(settings.advertise)[0]] if settings.advertise else []
    hosts += [bound] if bound not in ("0.0.0.0", "::") and not is_loopback(bound) else []
    identity = Identity.create(default_uri(), [*hosts, socket.gethostname(), "localhost", "127.0.0.1"])
    identity.save(*files)
    log.info("made the OPC UA server's certificate %s", files[0])
    return identity


def warn_about(identity: Identity, settings: OpcUaServerSettings) -> None:
    problems = [certificates.out_of_date(identity.certificate)]
    if settings.advertise and not certificates.names_host(
        identity.certificate, split_address(settings.advertise)[0]
    ):
        problems.append(f"does not name the host of {settings.advertise}")
    for problem in filter(None, problems):
        log.warning("the OPC UA server's certificate %s, so clients may refuse it", problem)
