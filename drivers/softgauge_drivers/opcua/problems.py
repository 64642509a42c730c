"""What went wrong with a server, in words."""

import os

from asyncua import ua

from softgauge_drivers.opcua.nodes import TagError
from softgauge_drivers.opcua.security import UntrustedServerError
from softgauge_drivers.opcua.values import status_name
from softgauge_estimators.errors import InputError, OperationError

_Code = ua.StatusCodes
_REFUSALS = {
    _Code.BadTooManySessions: "it has no session free",
    _Code.BadUserAccessDenied: "it does not accept this login or certificate",
    _Code.BadIdentityTokenInvalid: "it does not accept this login",
    _Code.BadIdentityTokenRejected: "it does not accept this login",
    _Code.BadSecurityChecksFailed: "it may not trust our certificate yet",
    _Code.BadCertificateUntrusted: "it does not trust our certificate yet",
    _Code.BadCertificateTimeInvalid: "by its clock our certificate is not valid",
}


def is_refusal(error: BaseException) -> bool:
    """Whether the server was reached, and trying again soon is no use."""
    return isinstance(error, UntrustedServerError) or getattr(error, "code", None) in _REFUSALS


def explain(error: BaseException, url: str, timeout: float) -> str:
    if isinstance(error, InputError | OperationError | TagError):
        return str(error)
    if isinstance(error, TimeoutError) or not isinstance(error, Exception):
        return f"no reply from {url} within {timeout:g} s"
    if isinstance(error, ua.UaStatusCodeError):
        hint = f": {_REFUSALS[error.code]}" if error.code in _REFUSALS else ""
        return f"{url} answers {status_name(error.code)}{hint}"
    if isinstance(error, OSError) and error.errno:
        return f"cannot reach {url}: {os.strerror(error.errno) if error.errno > 0 else error.strerror}"
    if isinstance(error, OSError):
        return f"the connection to {url} was closed"
    return f"{url} sent a reply that makes no sense ({type(error).__name__})"
