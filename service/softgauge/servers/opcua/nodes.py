"""The nodes of a sensor: their ids, types and engineering units."""

from collections.abc import Callable
from functools import cache, partial
from math import nan
from typing import Any

from asyncua import ua

from softgauge.servers.opcua.checks import FACTS
from softgauge.servers.opcua.state import SensorState
from softgauge_drivers.opcua.compat.address_space import LazyNodes
from softgauge_estimators.readings import Quality
from softgauge_estimators.variables import Variable

NAMESPACE, NAMESPACE_INDEX = "urn:softgauge", 2

_Id = ua.ObjectIds
_READ = ua.AccessLevel.CurrentRead.mask
_FACT_ATTRIBUTES = {
    "heartbeat": (_Id.UInt32, "Counts the steps since the service started"),
    "quality": (_Id.UInt32, "0 bad, 1 uncertain, 2 good"),
    "reasons": (_Id.String, "Why the quality is not good"),
    "alerts": (_Id.String, "Warnings about the process"),
}
# Common codes of UNECE Recommendation 20. Other units go by their name alone.
UNIT_CODES = {
    "1": "C62", "%": "P1", "ppm": "59", "K": "KEL", "degC": "CEL", "degF": "FAH",
    "Pa": "PAL", "kPa": "KPA", "MPa": "MPA", "bar": "BAR", "mbar": "MBR",
    "s": "SEC", "min": "MIN", "h": "HUR", "d": "DAY", "day": "DAY", "1/s": "C97",
    "m": "MTR", "m/s": "MTS", "m^2": "MTK", "m^3": "MTQ", "L": "LTR",
    "g": "GRM", "kg": "KGM", "mol": "C34", "kmol": "B45",
    "mol/m^3": "C36", "mol/L": "C38", "kmol/m^3": "B46", "kg/m^3": "KMQ", "g/L": "GL", "mg/L": "M1",
    "m^3/s": "MQS", "m^3/h": "MQH", "L/min": "L2", "kg/s": "KGS", "kg/h": "E93", "mol/s": "E95",
    "W": "WTT", "kW": "KWT", "MW": "MAW", "J": "JOU", "kJ": "KJO", "J/kg": "J2", "kJ/kg": "B42",
    "MJ/kg": "JK",
}  # fmt: skip

_standard = cache(ua.NodeId)
_name = cache(ua.QualifiedName)


def declare_sensor(nodes: LazyNodes, state: SensorState) -> None:
    sensor = ua.NodeId(state.name, NAMESPACE_INDEX)
    nodes.declare(
        ua.AddNodesItem(
            ParentNodeId=_standard(_Id.ObjectsFolder),
            ReferenceTypeId=_standard(_Id.Organizes),
            RequestedNewNodeId=sensor,
            BrowseName=ua.QualifiedName(state.name, NAMESPACE_INDEX),
            NodeClass=ua.NodeClass.Object,
            NodeAttributes=ua.ObjectAttributes(DisplayName=ua.LocalizedText(state.name)),
            TypeDefinition=_standard(_Id.BaseObjectType),
        )
    )
    nodes.declare_later(sensor, partial(_SensorNodes(nodes, state).declare_variables, sensor))


class _SensorNodes:
    """Declares the nodes below a sensor, level by level as clients come to them."""

    def __init__(self, nodes: LazyNodes, state: SensorState) -> None:
        self._nodes = nodes
        self._state = state

    def declare_variables(self, sensor: ua.NodeId) -> None:
        state = self._state
        for index, variable in enumerate(state.variables):
            node = self._add_analog(sensor, variable, partial(state.value, index))
            self._nodes.declare_later(node, partial(self._declare_below_estimate, node, index))
        for name in FACTS:
            kind = _Id.MultiStateDiscreteType if name == "quality" else _Id.BaseDataVariableType
            node = self._add(sensor, _variable(name, *_FACT_ATTRIBUTES[name]), kind, getattr(state, name))
            if name == "quality":
                self._add(node, _quality_names(), _Id.PropertyType)

    def _declare_below_estimate(self, node: ua.NodeId, index: int) -> None:
        variable = self._state.variables[index]
        self._declare_properties(node, variable)
        sd = Variable("sd", variable.unit, variable.kind, "One standard deviation of the estimate")
        sd_node = self._add_analog(node, sd, partial(self._state.sd, index))
        self._nodes.declare_later(sd_node, partial(self._declare_properties, sd_node, sd))

    def _declare_properties(self, node: ua.NodeId, variable: Variable) -> None:
        self._add(node, _unit(variable.unit), _Id.PropertyType)
        self._add(node, _range(*(variable.span or (nan, nan))), _Id.PropertyType)  # NaN says "not known"

    def _add_analog(self, parent: ua.NodeId, variable: Variable, read: Callable[[], Any]) -> ua.NodeId:
        attributes = _variable(variable.name, _Id.Double, variable.description, history=True)
        return self._add(parent, attributes, _Id.AnalogItemType, read)

    def _add(
        self, parent: ua.NodeId, attributes: Any, kind: int, read: Callable[[], Any] | None = None
    ) -> ua.NodeId:
        name = attributes.DisplayName.Text
        item = ua.AddNodesItem(
            ParentNodeId=parent,
            ReferenceTypeId=_standard(_Id.HasComponent if read else _Id.HasProperty),
            RequestedNewNodeId=ua.NodeId(f"{parent.Identifier}.{name}", NAMESPACE_INDEX),
            BrowseName=_name(name, NAMESPACE_INDEX if read else 0),
            NodeClass=ua.NodeClass.Variable,
            NodeAttributes=attributes,
            TypeDefinition=_standard(kind),
        )
        self._nodes.declare(item, read and partial(self._state.live_value, read))
        return item.RequestedNewNodeId


def _attributes(name: str, data_type: int, access: int = _READ, rank: int = -1, **more: Any) -> Any:
    return ua.VariableAttributes(
        DisplayName=ua.LocalizedText(name),
        DataType=_standard(data_type),
        ValueRank=rank,
        AccessLevel=access,
        UserAccessLevel=access,
        Historizing=access != _READ,
        **more,
    )


@cache
def _variable(name: str, data_type: int, description: str, history: bool = False) -> Any:
    access = _READ | ua.AccessLevel.HistoryRead.mask if history else _READ
    return _attributes(name, data_type, access, Description=ua.LocalizedText(description))


@cache
def _unit(unit: str) -> Any:
    information = ua.EUInformation(
        NamespaceUri="http://www.opcfoundation.org/UA/units/un/cefact",
        UnitId=int.from_bytes(UNIT_CODES[unit].encode()) if unit in UNIT_CODES else -1,
        DisplayName=ua.LocalizedText(unit),
        Description=ua.LocalizedText(unit),
    )
    return _attributes("EngineeringUnits", _Id.EUInformation, Value=ua.Variant(information))


@cache
def _range(low: float, high: float) -> Any:
    return _attributes("EURange", _Id.Range, Value=ua.Variant(ua.Range(float(low), float(high))))


@cache
def _quality_names() -> Any:
    names = [ua.LocalizedText(quality.value) for quality in sorted(Quality, key=lambda each: each.code)]
    return _attributes("EnumStrings", _Id.LocalizedText, rank=1, Value=ua.Variant(names))
