"""The built-in type in which a value of a server's data type travels."""

from asyncua import ua

from softgauge_drivers.opcua.nodes import TagError
from softgauge_drivers.opcua.session import Session

_DEEPEST_SUBTYPE = 10
BUILT_IN = {ua.NodeId(number): ua.VariantType(number) for number in range(1, 26)} | {
    ua.NodeId(ua.ObjectIds.Number): ua.VariantType.Variant,
    ua.NodeId(ua.ObjectIds.Integer): ua.VariantType.Variant,
    ua.NodeId(ua.ObjectIds.UInteger): ua.VariantType.Variant,
    ua.NodeId(ua.ObjectIds.Enumeration): ua.VariantType.Int32,
}


async def built_in_ancestor(session: Session, data_type: ua.NodeId) -> ua.NodeId:
    """A vendor's own type, such as REAL, descends from one of `BUILT_IN`."""
    for _ in range(_DEEPEST_SUBTYPE):
        if data_type in BUILT_IN:
            return data_type
        parents = await session.references(data_type, ua.ObjectIds.HasSubtype, inverse=True)
        if not parents:
            break
        data_type = ua.NodeId(parents[0].NodeId.Identifier, parents[0].NodeId.NamespaceIndex)
    raise TagError(f"the server does not describe the type {data_type.to_string()}")
