"""The bearer token and the TLS certificate."""

import logging
import os
import secrets
import ssl
from pathlib import Path

from pydantic import SecretStr

from softgauge.config.http import HttpSettings
from softgauge_drivers.secrets import Secret
from softgauge_estimators.errors import InputError

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "SOFTGAUGE_TOKEN"
TOKEN_FILE = "token"


def given_token(settings: HttpSettings, folder: Path) -> SecretStr | None:
    """The token that the configuration or the environment names."""
    secret = settings.token or (Secret(env=TOKEN_VARIABLE) if os.environ.get(TOKEN_VARIABLE) else None)
    return _fit_for_a_header(secret.read(folder, "http.token")) if secret else None


def stored_token(state_dir: Path) -> SecretStr:
    """The token in the state folder, which is made at the first start."""
    path = state_dir / TOKEN_FILE
    if path.exists() and path.stat().st_size:
        return _fit_for_a_header(Secret(file=TOKEN_FILE).read(state_dir, "http.token"))
    token = secrets.token_urlsafe(32)
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
            file.write(f"{token}\n")
    except OSError as error:
        log.error("cannot write %s: %s; no client can change anything until a restart", path, error.strerror)
    return SecretStr(token)


def tls_context(settings: HttpSettings, folder: Path) -> ssl.SSLContext | None:
    if not (settings.certificate and settings.private_key):
        return None
    files = folder / settings.certificate, folder / settings.private_key
    for key, path in zip(("certificate", "private_key"), files, strict=True):
        if not path.is_file() or not os.access(path, os.R_OK):
            raise InputError(f"http.{key}: cannot read {path}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(*files, password="")  # without a password OpenSSL would prompt for one
    except ssl.SSLError:
        raise InputError(
            f"http.certificate: {files[0]} and {files[1]} must be a PEM certificate and its unencrypted key"
        ) from None
    return context


def certificate_expiry(settings: HttpSettings, folder: Path) -> float | None:
    """Unix time at which the first certificate of the chain to expire does so."""
    if not settings.certificate:
        return None
    from cryptography import x509

    chain = x509.load_pem_x509_certificates((folder / settings.certificate).read_bytes())
    return min(each.not_valid_after_utc.timestamp() for each in chain)


def _fit_for_a_header(token: SecretStr) -> SecretStr:
    text = token.get_secret_value().strip()
    if not text or not text.isascii():
        raise InputError("http.token: a token must be ASCII text")
    return SecretStr(text)
