"""Decoding a server's own structures from their DataTypeDefinition.

asyncua can do that too, but it runs generated code and registers the result for the whole process, where one
server's type would be used for another's node of the same id.
"""

from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

from asyncua import ua

from softgauge_drivers.opcua.compat.binary import BinaryReader
from softgauge_drivers.opcua.data_types import BUILT_IN, built_in_ancestor
from softgauge_drivers.opcua.nodes import TagError
from softgauge_drivers.opcua.session import Session, item
from softgauge_drivers.opcua.values import good_value

_Kind = ua.StructureType
_DEFINITION = ua.AttributeIds.DataTypeDefinition


class Structures:
    """For one session and one namespace table."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._by_encoding: dict[ua.NodeId, ua.NodeId] = {}
        self._definitions: dict[ua.NodeId, Any] = {}
        self._simple: dict[ua.NodeId, ua.VariantType] = dict(BUILT_IN)

    async def refresh(self, values: Mapping[ua.NodeId, ua.DataValue]) -> None:
        """Call it after every read of the values: a download to the PLC can reorder a structure."""
        for node, data in values.items():
            for encoding in {each.TypeId for each in _undecoded(data)} - self._by_encoding.keys():
                self._by_encoding[encoding] = await self._find_type(node, encoding)
        wanted = {*self._by_encoding.values(), *self._definitions}
        self._definitions = {}
        while unknown := list(wanted - self._definitions.keys() - self._simple.keys()):
            found = await self._session.read([item(each, _DEFINITION) for each in unknown])
            for data_type, definition in zip(unknown, map(good_value, found), strict=True):
                if isinstance(definition, ua.StructureDefinition):
                    self._definitions[data_type] = definition
                    wanted |= {field.DataType for field in definition.Fields or ()}
                else:
                    await self._learn_simple(data_type)
        # Whatever could not be described is looked for again the next time.
        self._by_encoding = {
            key: each for key, each in self._by_encoding.items() if self._definitions.get(each)
        }

    def decode(self, value: ua.ExtensionObject) -> dict[str, Any]:
        """Its members by name. Raises `TagError`."""
        if value.TypeId not in self._by_encoding:
            raise TagError("the server does not describe this structure; read the member's own node")
        data = BinaryReader(value.Body or b"")
        try:
            members: dict[str, Any] = self._unpack(self._by_encoding[value.TypeId], data)
        except TagError:
            raise
        except Exception:  # asyncua lets any error out when it decodes garbage
            raise TagError("the structure does not fit its description") from None
        if len(data):
            raise TagError("the structure does not fit its description")
        return members

    async def _find_type(self, node: ua.NodeId, encoding: ua.NodeId) -> ua.NodeId:
        if types := await self._session.references(encoding, ua.ObjectIds.HasEncoding, inverse=True):
            return ua.NodeId(types[0].NodeId.Identifier, types[0].NodeId.NamespaceIndex)
        [declared] = await self._session.read([item(node, ua.AttributeIds.DataType)])
        return good_value(declared) or ua.NodeId()

    async def _learn_simple(self, data_type: ua.NodeId) -> None:
        try:
            kind = BUILT_IN[await built_in_ancestor(self._session, data_type)]
        except TagError:
            kind = ua.VariantType.ExtensionObject
        if kind is ua.VariantType.ExtensionObject:
            self._definitions[data_type] = None
        else:
            self._simple[data_type] = kind

    def _unpack(self, data_type: ua.NodeId, data: BinaryReader) -> Any:
        if data_type in self._simple:
            value = data.take(self._simple[data_type])
            return value.Value if isinstance(value, ua.Variant) else value
        definition = self._definitions.get(data_type)
        if definition is None or definition.StructureType > _Kind.Union:
            raise TagError("the structure holds a type that cannot be decoded; read the member's own node")
        fields = definition.Fields or []
        if definition.StructureType == _Kind.Union:
            chosen = data.take(ua.VariantType.UInt32)
            fields = [fields[chosen - 1]] if chosen else []
        elif definition.StructureType == _Kind.StructureWithOptionalFields:
            mask = data.take(ua.VariantType.UInt32)
            optional = [field for field in fields if field.IsOptional]
            left_out = {field.Name for bit, field in enumerate(optional) if not mask >> bit & 1}
            fields = [field for field in fields if field.Name not in left_out]
        return {field.Name: self._unpack_field(field, data) for field in fields}

    def _unpack_field(self, field: ua.StructureField, data: BinaryReader) -> Any:
        if field.ValueRank < 0:
            return self._unpack(field.DataType, data)
        count = data.take(ua.VariantType.Int32)
        if field.ValueRank > 1:  # what was read is the number of dimensions; the elements are listed flat
            count = prod(data.take(ua.VariantType.Int32) for _ in range(count)) if count > 0 else 0
        if count > len(data):
            raise ValueError
        return [self._unpack(field.DataType, data) for _ in range(count)]


def _undecoded(data: ua.DataValue) -> Iterator[ua.ExtensionObject]:
    value = data.Value.Value
    return (
        each
        for each in (value if isinstance(value, list) else [value])
        if isinstance(each, ua.ExtensionObject)
    )
