"""The certificates, keys and secrets that the settings of an OPC UA source name."""

from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509

from softgauge_drivers.opcua import certificates
from softgauge_drivers.opcua.certificates import Identity
from softgauge_drivers.opcua.settings import OpcUaSettings
from softgauge_estimators.errors import InputError


class CredentialFiles:
    """Loaded anew for each connection, so that they can be replaced."""

    def __init__(
        self, settings: OpcUaSettings, folder: Path, place: str, *, is_standby: bool = False
    ) -> None:
        self._settings = settings
        self._place = place
        self._host = (
            urlsplit(settings.standby_url if is_standby and settings.standby_url else settings.url).hostname
            or ""
        )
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
            key = (
                "standby_certificate" if is_standby and settings.standby_certificate else "server_certificate"
            )
            self._pinned_key = key
            self._trusted = certificates.load_certificates(folder / getattr(settings, key), f"{place}.{key}")[
                :1
            ]
        if settings.trusted:
            place = f"{place}.trusted"
            trusted = folder / settings.trusted
            for file in certificates.certificate_files(trusted, place):
                self._trusted += certificates.load_certificates(file, place)
            if not self._trusted:
                raise InputError(f"{place}: there is no certificate in {trusted}")
            self._revocations = certificates.load_revocations(trusted, place)
