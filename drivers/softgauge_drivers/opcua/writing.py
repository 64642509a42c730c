"""Writing a number to a node, in the node's own type."""

from asyncua import ua

from softgauge_drivers.opcua.data_types import BUILT_IN, built_in_ancestor
from softgauge_drivers.opcua.nodes import TagError
from softgauge_drivers.opcua.session import Session, item, one_each
from softgauge_drivers.opcua.values import good_value, status_name, status_of, to_variant

_Attribute = ua.AttributeIds
_FREE_CHOICE = {
    ua.NodeId(ua.ObjectIds.BaseDataType): ua.VariantType.Double,
    ua.NodeId(ua.ObjectIds.Number): ua.VariantType.Double,
    ua.NodeId(ua.ObjectIds.Integer): ua.VariantType.Int64,
    ua.NodeId(ua.ObjectIds.UInteger): ua.VariantType.UInt64,
}


class NodeWriter:
    """For one session and one namespace table."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._types: dict[ua.NodeId, ua.VariantType] = {}

    async def write(self, node: ua.NodeId, value: float) -> None:
        """Send the bare value: many PLCs refuse one that comes with a status or a timestamp."""
        kind = await self.type_of(node)
        self._types.pop(node)
        bare = ua.DataValue(to_variant(value, kind), StatusCode=None)
        asked = ua.WriteParameters([ua.WriteValue(NodeId=node, AttributeId=_Attribute.Value, Value=bare)])
        [status] = one_each((await self._session.ask(ua.WriteRequest(Parameters=asked))).Results, 1)
        if not status.is_good() or status.value & 0xFFFF0000 == ua.StatusCodes.GoodClamped:
            raise TagError(f"the server answers {status_name(status.value)}")
        self._types[node] = kind  # kept only while it works: a download to the PLC may change it

    async def type_of(self, node: ua.NodeId) -> ua.VariantType:
        """The type in which a node's value travels."""
        if node not in self._types:
            self._types[node] = await self._read_type(node)
        return self._types[node]

    async def _read_type(self, node: ua.NodeId) -> ua.VariantType:
        attributes = _Attribute.DataType, _Attribute.ValueRank, _Attribute.Value
        declared, rank, current = await self._session.read([item(node, each) for each in attributes])
        if not isinstance(data_type := good_value(declared), ua.NodeId):
            raise TagError(f"the server reports {status_name(status_of(declared).value)}")
        if isinstance(current.Value.Value, list) or good_value(rank) not in (None, -1, -2, -3):
            raise TagError("the node is an array")
        is_exact = data_type in BUILT_IN and data_type not in _FREE_CHOICE
        if not is_exact and current.Value.VariantType != ua.VariantType.Null:
            return current.Value.VariantType
        ancestor = await built_in_ancestor(self._session, data_type)
        return _FREE_CHOICE.get(ancestor, BUILT_IN[ancestor])
