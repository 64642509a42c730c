"""asyncua's server, made read-only and bounded."""

from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.security_policies import SECURITY_POLICY_TYPE_MAP
from asyncua.server.address_space import AttributeService

from softgauge.opcua_server.access import default_uri
from softgauge.opcua_server.history import MOST_NODES
from softgauge.opcua_server.nodes import NAMESPACE
from softgauge.opcua_server.settings import OpcUaServerSettings
from softgauge.opcua_server.subscriptions import Subscriptions
from softgauge_drivers.opcua.address_space import LazyInternals
from softgauge_drivers.opcua.certificates import Identity
from softgauge_drivers.opcua.security import MODES, POLICIES

_OPERATION_LIMITS = {
    "MaxNodesPerRead": 1000,
    "MaxNodesPerBrowse": 1000,
    "MaxMonitoredItemsPerCall": 1000,
    "MaxNodesPerHistoryReadData": MOST_NODES,
}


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


async def build_core(settings: OpcUaServerSettings, identity: Identity | None, url: str) -> Server:
    """A running server that does not listen yet."""
    server = Server(iserver=_Internals())
    server.name, server.product_uri = "softgauge", NAMESPACE
    server.application_type = ua.ApplicationType.Server
    server.limits.max_message_size = 2_000_000
    await server.init()
    await server.set_application_uri(
        identity.application_uri("opcua.certificate") if identity else default_uri()
    )
    await server.set_build_info(
        NAMESPACE, "softgauge", "softgauge", version("softgauge"), "", datetime.now(UTC)
    )
    await server.register_namespace(NAMESPACE)
    for name, limit in _OPERATION_LIMITS.items():
        node = server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}"))
        await node.write_value(ua.Variant(limit, ua.VariantType.UInt32))

    server.set_endpoint(url)
    if settings.advertise:
        server.set_match_discovery_endpoint_url(False)
        server.set_match_discovery_client_ip(False)
    offered = [ua.SecurityPolicyType.NoSecurity]
    if identity:
        server.iserver.certificate, server.iserver.private_key = identity
        offered = [
            kind
            for kind, (policy, mode, _) in SECURITY_POLICY_TYPE_MAP.items()
            if policy in POLICIES and mode >= MODES[settings.security]
        ]
    server.set_security_policy(offered)
    await server._setup_server_nodes()
    await server.iserver.start()
    return server
