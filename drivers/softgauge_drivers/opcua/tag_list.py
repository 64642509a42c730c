"""The tags that a connection reads, with their nodes under one namespace table."""

from collections.abc import Mapping, Sequence

from asyncua import ua

from softgauge_drivers.opcua.nodes import Namespaces, TagError
from softgauge_drivers.opcua.session import Stamped
from softgauge_drivers.opcua.settings import OpcUaTag
from softgauge_drivers.opcua.structures import Structures
from softgauge_drivers.opcua.values import to_reading
from softgauge_drivers.source import Slot
from softgauge_estimators.readings import Reading


class TagList:
    def __init__(self, slots: Sequence[tuple[OpcUaTag, Slot]], namespaces: Namespaces) -> None:
        self._entries = [(tag, slot, _resolve(tag, namespaces)) for tag, slot in slots]
        resolved = [(tag, node) for tag, _, node in self._entries if not isinstance(node, str)]
        self.nodes = list(dict.fromkeys(node for _, node in resolved))
        self.structure_nodes = {node for tag, node in resolved if tag.member}

    def deliver(
        self,
        values: Mapping[ua.NodeId, Stamped],
        structures: Structures,
        now: float,
        count: int | None = None,
    ) -> None:
        """Fill the slots, or the first `count` of them. One whose node has no news keeps its reading."""
        for tag, slot, node in self._entries[:count]:
            if isinstance(node, str):
                slot.reading = Reading.bad(now, node)
            elif value := values.get(node):
                slot.reading, slot.resolution = to_reading(value.data, tag, structures.decode, value.time)


def _resolve(tag: OpcUaTag, namespaces: Namespaces) -> ua.NodeId | str:
    """The tag's node, or why it has none."""
    try:
        return namespaces.resolve(tag.node)
    except TagError as error:
        return str(error)
