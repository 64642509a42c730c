"""The server's identity, endpoints and limits."""

from datetime import UTC, datetime
from importlib.metadata import version

from asyncua import ua
from asyncua.crypto.security_policies import SECURITY_POLICY_TYPE_MAP

from softgauge.config.opcua import OpcUaServerSettings
from softgauge.servers.opcua.access import default_uri
from softgauge.servers.opcua.history_read import MOST_NODES
from softgauge.servers.opcua.nodes import NAMESPACE
from softgauge_drivers.opcua.certificates import Identity
from softgauge_drivers.opcua.compat.continuation import MOST_CONTINUATION_POINTS
from softgauge_drivers.opcua.compat.server import ReadOnlyServer
from softgauge_drivers.opcua.security import MODES, POLICIES

_OPERATION_LIMITS = {
    "MaxNodesPerRead": 1000,
    "MaxNodesPerBrowse": 1000,
    "MaxMonitoredItemsPerCall": 1000,
    "MaxNodesPerHistoryReadData": MOST_NODES,
}


async def build_core(settings: OpcUaServerSettings, identity: Identity | None, url: str) -> ReadOnlyServer:
    """A server that is set up, but does not serve yet."""
    server = ReadOnlyServer(identity)
    server.name = "softgauge"
    server.product_uri = NAMESPACE
    server.application_type = ua.ApplicationType.Server
    server.limits.max_message_size = 2_000_000
    await server.init()
    uri = identity.application_uri("opcua.certificate") if identity else default_uri()
    await server.set_application_uri(uri)
    await server.get_node(ua.ObjectIds.Server_ServerArray).write_value([uri])
    await server.nodes.server.set_event_notifier([])
    await server.set_build_info(
        NAMESPACE, "softgauge", "softgauge", version("softgauge"), "", datetime.now(UTC)
    )
    await server.register_namespace(NAMESPACE)
    for name, limit in _OPERATION_LIMITS.items():
        node = server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}"))
        await node.write_value(ua.Variant(limit, ua.VariantType.UInt32))
    for name in "MaxBrowseContinuationPoints", "MaxHistoryContinuationPoints":
        node = server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_{name}"))
        await node.write_value(ua.Variant(MOST_CONTINUATION_POINTS, ua.VariantType.UInt16))

    server.set_endpoint(url)
    if settings.advertise:
        server.set_match_discovery_endpoint_url(False)
        server.set_match_discovery_client_ip(False)
    offered = [ua.SecurityPolicyType.NoSecurity]
    if identity:
        offered = [
            kind
            for kind, (policy, mode, _) in SECURITY_POLICY_TYPE_MAP.items()
            if policy in POLICIES and mode >= MODES[settings.security]
        ]
    server.set_security_policy(offered)
    return server
