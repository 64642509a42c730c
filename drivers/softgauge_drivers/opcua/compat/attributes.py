"""Reading an attribute as the client asks for it: its index range, encoding and timestamps."""

import re
from dataclasses import replace

from asyncua import ua
from asyncua.server.address_space import AddressSpace

from softgauge_drivers.opcua.compat.requests import refusal

_Timestamps = ua.TimestampsToReturn
_DOUBLE = ua.VariantType.Double
_INDEX_RANGE = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?((?:,[0-9]+(?::[0-9]+)?)*)")


def checked_timestamps(asked: ua.TimestampsToReturn) -> ua.TimestampsToReturn:
    if asked == _Timestamps.Invalid:
        raise refusal("BadTimestampsToReturnInvalid")
    return asked


def with_timestamps(data: ua.DataValue, asked: ua.TimestampsToReturn) -> ua.DataValue:
    if asked == _Timestamps.Both:
        return data
    source = data.SourceTimestamp if asked == _Timestamps.Source else None
    server = data.ServerTimestamp if asked == _Timestamps.Server else None
    return ua.DataValue(data.Value, data.StatusCode, source, server)


def double_variant(value: float) -> ua.Variant:
    """`ua.Variant(value, ua.VariantType.Double)`, without the checks that take most of its time."""
    variant = object.__new__(ua.Variant)
    variant.Value = value
    variant.VariantType = _DOUBLE
    variant.Dimensions = None
    variant.is_array = False
    return variant


def read_attribute(space: AddressSpace, item: ua.ReadValueId) -> ua.DataValue:
    data = space.read_attribute_value(item.NodeId, item.AttributeId)
    if data.StatusCode and data.StatusCode.name in ("BadNodeIdUnknown", "BadAttributeIdInvalid"):
        return data
    if encoding := item.DataEncoding.Name:
        if (
            item.AttributeId != ua.AttributeIds.Value
            or data.Value.VariantType != ua.VariantType.ExtensionObject
        ):
            return _absent("BadDataEncodingInvalid")
        if encoding != "Default Binary":
            return _absent("BadDataEncodingUnsupported")
    return within_range(data, item.IndexRange)


def within_range(data: ua.DataValue, index_range: str | None) -> ua.DataValue:
    """The part of an array or a text that a range such as "2:5" names."""
    if not index_range:
        return data
    match = _INDEX_RANGE.fullmatch(index_range)
    if not match or (match[2] and int(match[2]) <= int(match[1])):
        return _absent("BadIndexRangeInvalid")
    first = int(match[1])
    last = int(match[2] or first)
    whole = data.Value.Value
    if match[3] or not isinstance(whole, list | str | bytes) or first >= len(whole):
        return _absent("BadIndexRangeNoData")
    return replace(data, Value=ua.Variant(whole[first : last + 1], data.Value.VariantType))


def _absent(status: str) -> ua.DataValue:
    return ua.DataValue(StatusCode=ua.StatusCode(status))
