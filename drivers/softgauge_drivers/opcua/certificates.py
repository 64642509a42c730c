"""X.509 certificates for both ends of an OPC UA connection: making, loading and judging them."""

import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from softgauge_drivers.files import write_whole
from softgauge_estimators.errors import InputError, OperationError

# Peers trust the certificate itself, so each renewal is a visit to every one of them.
_LIFETIME = timedelta(days=3650)
_SUFFIXES = (".der", ".pem", ".crt", ".cer")


class Identity(NamedTuple):
    """A certificate, its private key, and the issuers that peers may need to trust it."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    issuers: tuple[x509.Certificate, ...] = ()

    @classmethod
    def load(cls, certificate_file: Path, key_file: Path, place: str) -> Self:
        certificate, *issuers = load_certificates(certificate_file, place)
        data = _read(key_file, place)
        parse = serialization.load_pem_private_key if _is_pem(data) else serialization.load_der_private_key
        try:
            key = parse(data, None)
        except TypeError:
            raise InputError(f"{place}: {key_file} has a passphrase; export the key without one") from None
        except (ValueError, UnsupportedAlgorithm):
            raise InputError(f"{place}: {key_file} is not a private key in PEM or DER form") from None
        if not isinstance(key, rsa.RSAPrivateKey) or key.key_size < 2048:
            raise InputError(f"{place}: {key_file} must be an RSA key of at least 2048 bits")
        if key.public_key() != certificate.public_key():
            raise InputError(f"{place}: {key_file} is not the key of {certificate_file}")
        return cls(certificate, key, tuple(issuers))

    @classmethod
    def create(cls, uri: str, hosts: Iterable[str], now: datetime | None = None) -> Self:
        """A self-signed application certificate, valid since yesterday for peers whose clock is behind."""
        key = rsa.generate_private_key(65537, 2048)
        now = now or datetime.now(UTC)
        name = x509.Name(
            [
                x509.NameAttribute(NameOID.COMMON_NAME, uri.removeprefix("urn:")[-64:]),
                x509.NameAttribute(NameOID.ORGANIZATION_NAME, "softgauge"),
            ]
        )
        names = [x509.UniformResourceIdentifier(uri), *map(_host_name, dict.fromkeys(hosts))]
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        usage = x509.KeyUsage(
            digital_signature=True,
            content_commitment=True,
            key_encipherment=True,
            data_encipherment=True,
            key_cert_sign=True,
            key_agreement=False,
            crl_sign=False,
            encipher_only=False,
            decipher_only=False,
        )
        builder = (
            x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + _LIFETIME)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False)
        )
        return cls(builder.sign(key, hashes.SHA256()), key)

    def save(self, certificate_file: Path, key_file: Path) -> None:
        """Write both files. The key is never readable by others, and never replaces another key."""
        key = self.key.private_bytes(
            Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        encoding = Encoding.PEM if certificate_file.suffix.lower() == ".pem" else Encoding.DER
        try:
            for file in (certificate_file, key_file):
                file.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(key_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            try:
                with os.fdopen(descriptor, "wb") as stream:
                    stream.write(key)
                    stream.flush()
                    os.fsync(descriptor)
                write_whole(certificate_file, self.certificate.public_bytes(encoding))
            except BaseException:
                key_file.unlink()  # half a pair would block the next attempt
                raise
        except OSError as error:
            raise OperationError(f"cannot store {certificate_file} and its key: {error.strerror}") from None

    def application_uri(self, place: str) -> str:
        """The name under which OPC UA knows the holder."""
        if uris := _alternative_names(self.certificate).get_values_for_type(x509.UniformResourceIdentifier):
            return uris[0]
        raise InputError(f"{place}: an OPC UA certificate needs a URI among its subject alternative names")


def load_certificates(path: Path, place: str) -> list[x509.Certificate]:
    """The certificates in a PEM or DER file."""
    data = _read(path, place)
    try:
        return x509.load_pem_x509_certificates(data) if _is_pem(data) else split_chain(data)
    except ValueError:
        raise InputError(f"{place}: {path} is not a certificate in PEM or DER form") from None


def certificate_files(path: Path, place: str) -> list[Path]:
    """The file itself, or the certificate files directly inside a folder."""
    try:
        if path.is_file():
            return [path]
        return sorted(file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES)
    except OSError as error:
        raise InputError(f"{place}: cannot read {path}: {error.strerror}") from None


def load_revocations(folder: Path, place: str) -> list[x509.CertificateRevocationList]:
    lists = []
    for file in folder.glob("*.crl"):
        data = _read(file, place)
        try:
            lists.append(x509.load_pem_x509_crl(data) if _is_pem(data) else x509.load_der_x509_crl(data))
        except ValueError:
            raise InputError(f"{place}: {file} is not a revocation list in PEM or DER form") from None
    return lists


def leading_certificate(chain: bytes) -> x509.Certificate:
    """Peers may send the issuers behind their own certificate, whose length is in its header."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


def split_chain(chain: bytes) -> list[x509.Certificate]:
    """The first certificate, and as many of those behind it as can be read."""
    found = [leading_certificate(chain)]
    with suppress(ValueError):
        while chain := chain[len(found[-1].public_bytes(Encoding.DER)) :]:
            found.append(leading_certificate(chain))
    return found


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def describe(certificate: x509.Certificate) -> str:
    """Safe for a log line, although a stranger may have chosen the subject."""
    return f"{certificate.subject.rfc4514_string()[:120]!r} (SHA-256 {fingerprint(certificate)})"


def out_of_date(certificate: x509.Certificate) -> str | None:
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    return None


def names_host(certificate: x509.Certificate, host: str) -> bool:
    names = _alternative_names(certificate)
    known = [*names.get_values_for_type(x509.DNSName), *names.get_values_for_type(x509.IPAddress)]
    return str(_host_name(host).value).lower() in {str(name).lower() for name in known}


def _alternative_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    with suppress(x509.ExtensionNotFound):
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return x509.SubjectAlternativeName([])


def _host_name(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ip_address(host))
    return x509.DNSName(host.encode("idna").decode())


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data


def _read(path: Path, place: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{place}: cannot read {path}: {error.strerror}") from None
