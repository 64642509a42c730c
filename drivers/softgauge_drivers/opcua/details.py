"""What a server can tell about a node, for commissioning."""

from contextlib import suppress
from datetime import UTC, datetime

from asyncua import ua

from softgauge_drivers.opcua.nodes import Address, Namespaces, TagError
from softgauge_drivers.opcua.session import Session, item
from softgauge_drivers.opcua.values import good_value, status_name, status_of


async def find_details(session: Session, namespaces: Namespaces, node: str) -> dict[str, str]:
    details: dict[str, str] = {}
    with suppress(TagError, ua.UaStatusCodeError):  # the reading already says what is wrong
        node_id = namespaces.resolve(node)
        namespace = Address.parse(node).namespace
        if isinstance(namespace, int) and namespace:
            uri = namespaces.uri(namespace).replace(";", "%3B")
            details["advice"] = f"indexes can change; write nsu={uri};{node.partition(';')[2]}"
        data, access = await session.read([item(node_id), item(node_id, ua.AttributeIds.UserAccessLevel)])
        details["status"] = status_name(status_of(data).value)
        if data.Value.Value is not None:
            details["type"] = data.Value.VariantType.name
        if isinstance(level := good_value(access), int):
            details["access"] = ("none", "read", "write", "read and write")[level & 3]
        if data.SourceTimestamp:
            details["source timestamp"] = (
                f"{(datetime.now(UTC) - data.SourceTimestamp).total_seconds():.1f} s ago"
            )
        properties = await _properties(session, node_id)
        if isinstance(unit := properties.get("EngineeringUnits"), ua.EUInformation) and unit.DisplayName.Text:
            details["unit"] = unit.DisplayName.Text
        if isinstance(span := properties.get("EURange"), ua.Range):
            details["range"] = f"{span.Low:g} to {span.High:g}"
    return details


async def _properties(session: Session, node: ua.NodeId) -> dict[str, object]:
    """A node's properties by name, such as EngineeringUnits."""
    found = await session.references(node, ua.ObjectIds.HasProperty)
    values = await session.read([item(each.NodeId) for each in found])
    return {each.BrowseName.Name: good_value(value) for each, value in zip(found, values, strict=True)}
