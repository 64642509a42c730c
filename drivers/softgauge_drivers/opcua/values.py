"""From OPC UA values to readings, and from numbers to values of a target's type."""

import math
import sys

from asyncua import ua

from softgauge_drivers.opcua.nodes import TagError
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
_NUMERIC_TYPES = frozenset(_FLOAT_LIMITS | _INTEGER_RANGES)


def status_name(code: int) -> str:
    """The low half holds limit and overflow flags, which are no part of the name."""
    name: str = ua.StatusCode(code & 0xFFFF0000).name
    return name if getattr(ua.StatusCodes, name, None) == code & 0xFFFF0000 else f"status 0x{code:08X}"


def status_of(data: ua.DataValue) -> ua.StatusCode:
    return data.StatusCode or ua.StatusCode()  # Good may be left out on the wire


def good_value(data: ua.DataValue) -> object:
    return data.Value.Value if status_of(data).is_good() else None


def to_reading(data: ua.DataValue, index: int | None, time: float) -> Reading:
    """Stamped with our `time`: a device's timestamp may be wrong, or stand still while the value moves."""
    status = status_of(data)
    if status.is_bad():
        return Reading.bad(time, f"the server reports {status_name(status.value)}")
    try:
        number = _number(data.Value, index)
    except TagError as error:
        return Reading.bad(time, str(error))
    if status.is_good():
        return Reading(number, time)
    return Reading(number, time, Quality.UNCERTAIN, f"the server reports {status_name(status.value)}")


def _number(variant: ua.Variant, index: int | None) -> float:
    value = variant.Value
    if value is None:
        raise TagError("the node has no value")
    if variant.VariantType not in _NUMERIC_TYPES:
        raise TagError(f"the value is of type {variant.VariantType.name}, not a number")
    if isinstance(value, list):
        if index is None:
            raise TagError(f"the value is an array of {len(value)}: choose an element with the key index")
        if index >= len(value):
            raise TagError(f"index {index} is beyond the array of {len(value)}")
        if isinstance(value := value[index], list):
            raise TagError("the value is an array of several dimensions")
    elif index is not None:
        raise TagError("the value is not an array: leave out the key index")
    if not math.isfinite(value):
        raise TagError(f"the value is {value}")
    return float(value)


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
