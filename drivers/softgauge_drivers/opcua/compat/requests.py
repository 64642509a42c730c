"""A client's request, the channel that it came on, and the ways to refuse it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from asyncua import ua

T = TypeVar("T")


class ChannelSecurity(NamedTuple):
    """What a secure channel proves about its client. A plain channel has no certificate."""

    policy_uri: str
    mode: ua.MessageSecurityMode
    certificate: bytes | None


class SecureChannel(Protocol):
    @property
    def security(self) -> ChannelSecurity: ...

    def send(self, request: "ServiceRequest", response: Any) -> None: ...

    def disconnect(self) -> None: ...


class ServiceRequest(NamedTuple):
    channel: SecureChannel
    header: ua.RequestHeader
    sequence_header: ua.SequenceHeader

    def reply(self, response: Any) -> None:
        self.channel.send(self, response)

    def refuse(self, status: str) -> None:
        self.reply(ua.ServiceFault(ResponseHeader=ua.ResponseHeader(ServiceResult=ua.StatusCode(status))))


def refusal(status: str) -> ua.UaStatusCodeError:
    """Raised in a service, it becomes the result of the whole request."""
    return ua.UaStatusCodeError(getattr(ua.StatusCodes, status))


def operations(listed: Sequence[T] | None) -> Sequence[T]:
    """The operations of a request, which must have at least one."""
    if not listed:
        raise refusal("BadNothingToDo")
    return listed
