"""asyncua's server, made read-only and bounded."""

from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService

from softgauge_drivers.opcua.compat.address_space import LazyInternals
from softgauge_drivers.opcua.compat.subscriptions import Subscriptions


class _Readers:
    def get_user(self, *_: Any, **__: Any) -> User:
        return User(role=UserRole.User)


class _ReadOnly(AttributeService):  # type: ignore[misc]
    async def write(self, params: ua.WriteParameters, user: User) -> Any:
        if user.role is UserRole.Admin:  # only the server's own session
            return await super().write(params, user)
        return [ua.StatusCode(ua.StatusCodes.BadNotWritable) for _ in params.NodesToWrite]


class _Internals(LazyInternals):
    def __init__(self) -> None:
        super().__init__(user_manager=_Readers())
        self.allow_remote_admin = False
        self.supported_tokens = (ua.AnonymousIdentityToken,)  # clients are known by their certificate
        self.attribute_service = _ReadOnly(self.aspace)
        self.subscription_service = Subscriptions(self.aspace, self)
        self.max_connections = 100
        self.max_monitored_item_queue_size = 20
        self.max_unacked_messages_per_subscription = 10


def read_only_server() -> Server:
    return Server(iserver=_Internals())


async def start_without_listening(server: Server) -> None:
    await server._setup_server_nodes()
    await server.iserver.start()
