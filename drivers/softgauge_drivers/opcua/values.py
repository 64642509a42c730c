"""From OPC UA values to readings, and from numbers to values of a target's type."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from asyncua import ua

from softgauge_drivers.opcua.nodes import TagError, member_path
from softgauge_drivers.opcua.settings import OpcUaTag
from softgauge_drivers.text_numbers import parse_number
from softgauge_estimators.naming import unknown
from softgauge_estimators.readings import Quality, Reading

_Type = ua.VariantType
_FLOAT_LIMITS = {_Type.Float: 3.4028234663852886e38, _Type.Double: sys.float_info.max}
_INTEGER_RANGES = {
    _Type.Boolean: (0, 1),
    _Type.SByte: (-(2**7), 2**7 - 1),
    _Type.Byte: (0, 2**8 - 1),
    _Type.Int16: (-(2**15), 2**15 - 1),
    _Type.UInt16: (0, 2**16 - 1),
    _Type.Int32: (-(2**31), 2**31 - 1),
    _Type.UInt32: (0, 2**32 - 1),
    _Type.Int64: (-(2**63), 2**63 - 1),
    _Type.UInt64: (0, 2**64 - 1),
}
_LIMIT_BITS = {0x100: "at its low limit", 0x200: "at its high limit", 0x300: "held constant"}
_GOOD_BUT_NOT_MEASURED = (
    "GoodLocalOverride",
    "GoodClamped",
    "GoodNoData",
    "GoodEdited",
    "GoodFaultStateActive",
)
_BAD_STATUS_REASONS = {
    ua.StatusCodes.BadWaitingForInitialData: (
        "the server reports BadWaitingForInitialData; if that lasts, it may need subscribe = true"
    ),
    ua.StatusCodes.BadTimeout: "the server does not deliver it in time (BadTimeout)",
    ua.StatusCodes.BadDecodingError: "the server's reply for it makes no sense",
}

StructureDecoder = Callable[[ua.ExtensionObject], Mapping[str, Any]]


def status_name(code: int) -> str:
    """The low half holds limit and overflow flags, which are no part of the name."""
    name: str = ua.StatusCode(code & 0xFFFF0000).name
    return name if getattr(ua.StatusCodes, name, None) == code & 0xFFFF0000 else f"status 0x{code:08X}"


def status_of(data: ua.DataValue) -> ua.StatusCode:
    return data.StatusCode or ua.StatusCode()  # Good may be left out on the wire


def good_value(data: ua.DataValue) -> object:
    return data.Value.Value if status_of(data).is_good() else None


def to_reading(
    data: ua.DataValue, tag: OpcUaTag, decode: StructureDecoder, time: float
) -> tuple[Reading, float]:
    """The reading, and the smallest step that its value can take.

    It is stamped with our `time`: a device's timestamp may be wrong, or stand still while the value moves.
    """
    code = data.StatusCode.value if data.StatusCode else 0
    if code >> 31:
        return Reading.bad(
            time, _BAD_STATUS_REASONS.get(code) or f"the server reports {status_name(code)}"
        ), 0.0
    try:
        number, resolution = _number(_select(data.Value.Value, tag, decode), data.Value.VariantType)
    except (TagError, ValueError) as error:
        return Reading.bad(time, str(error)), 0.0
    if code and (doubt := _doubt(code)):
        return Reading(number, time, Quality.UNCERTAIN, f"the server reports {doubt}"), resolution
    return Reading(number, time), resolution


def _doubt(code: int) -> str | None:
    name = status_name(code)
    if code >> 30 or name.startswith(_GOOD_BUT_NOT_MEASURED):
        return name
    limit = _LIMIT_BITS.get(code & 0x300)
    return limit and f"the value {limit}"


def _select(value: Any, tag: OpcUaTag, decode: StructureDecoder) -> Any:
    """The element and member that a tag names."""
    if tag.index is not None and value is not None:
        if not isinstance(value, list):
            raise TagError("the value is not an array: leave out the key index")
        value = _element(value, tag.index)
    if isinstance(value, list):
        if tag.index is not None:
            raise TagError("the value is an array of several dimensions")
        raise TagError(f"the value is an array of {len(value)}: choose an element with the key index")
    for step in member_path(tag.member) if tag.member and value is not None else ():
        if isinstance(step, int):
            value = _element(value, step)
            continue
        members = _members(value, decode)
        if step not in members:
            raise TagError(unknown("member", step, members))
        value = members[step]
    return value


def _element(array: Any, index: int) -> Any:
    if not isinstance(array, list):
        raise TagError("the member is not an array")
    if index >= len(array):
        raise TagError(f"index {index} is beyond the array of {len(array)}")
    return array[index]


def _members(structure: Any, decode: StructureDecoder) -> Mapping[str, Any]:
    if isinstance(structure, ua.ExtensionObject):
        return decode(structure)
    if is_dataclass(structure):  # a standard one, which asyncua has decoded
        return {field.name: getattr(structure, field.name) for field in fields(structure)}
    if isinstance(structure, dict):
        return structure
    raise TagError("the value is not a structure, so it has no such member")


def _number(value: Any, kind: ua.VariantType) -> tuple[float, float]:
    if isinstance(value, float):
        if not math.isfinite(value):
            raise TagError(f"the value is {value}")
        return value, 0.0
    if isinstance(value, int):
        return float(value), 1.0
    if isinstance(value, str | ua.LocalizedText):
        return parse_number(value if isinstance(value, str) else value.Text or "")
    if value is None:
        raise TagError("the node has no value")
    if kind is _Type.ExtensionObject:
        raise TagError("the value is a structure or an array: name one of its numbers with the key member")
    raise TagError(f"the value is of type {kind.name}, not a number")


def to_variant(value: float, kind: ua.VariantType) -> ua.Variant:
    """Integers are rounded. Nothing is clamped or wrapped, and only a float can hold NaN."""
    value = float(value)
    if kind in _FLOAT_LIMITS:
        if not abs(value) > _FLOAT_LIMITS[kind]:
            return ua.Variant(value, kind)
    elif kind not in _INTEGER_RANGES:
        raise TagError(f"the node is of type {kind.name}, not a number")
    elif kind is _Type.Boolean:
        if value in (0, 1):
            return ua.Variant(bool(value), kind)
    elif math.isfinite(value) and _INTEGER_RANGES[kind][0] <= round(value) <= _INTEGER_RANGES[kind][1]:
        return ua.Variant(round(value), kind)
    raise TagError(f"the value does not fit the node's type, {kind.name}")
