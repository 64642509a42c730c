"""A server's address space whose nodes are built when a client first asks for them.

Built eagerly, the 6000 standard nodes and some 45 for each sensor take seconds and hundreds of megabytes,
though clients visit few of them. Here they wait as declarations, or are not even declared yet.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AttributeValue, NodeData, NodeManagementService
from asyncua.server.internal_server import InternalServer
from asyncua.server.standard_address_space.standard_address_space_services import (
    create_standard_address_space_Services,
)

_HAS_TYPE = ua.NodeId(ua.ObjectIds.HasTypeDefinition)
_VALUE = ua.AttributeIds.Value
_MOST_ID_PARTS = 16


class LiveValue(AttributeValue):  # type: ignore[misc]
    """A node's value that is worked out whenever somebody asks for it."""

    def __init__(self, read: Callable[[], ua.DataValue]) -> None:
        super().__init__(None)
        self._read = read
        self.value_callback = lambda _node, _attribute: read()
        self.watchers: dict[Callable[[ua.DataValue], None], None] = {}

    def announce(self) -> int:
        """Hand the present value to those who subscribe to it, and return their number."""
        if self.watchers:
            value = self._read()
            for watcher in self.watchers:
                watcher(value)
        return len(self.watchers)


class LazyInternals(InternalServer):  # type: ignore[misc]
    """Use it as `Server(iserver=LazyInternals())`."""

    async def load_standard_address_space(self, shelf_file: object = None) -> None:
        self.nodes = self.aspace._nodes = LazyNodes(self.node_mgt_service)

    async def stop(self) -> None:
        """asyncua would wait up to a second for its clock, and leave the sessions' tasks running."""
        clock, self.time_task = self.time_task, None  # type: ignore[has-type]
        if clock:
            clock.cancel()
        for session in list(self._external_sessions.values()):
            await session.close_session()
        await super().stop()


class _Node(NodeData):  # type: ignore[misc]
    """Only browsing needs a node's references, so reading and subscribing do not build them."""

    def __init__(
        self, node_id: ua.NodeId, find_references: Callable[[ua.NodeId], list[ua.ReferenceDescription]]
    ) -> None:
        super().__init__(node_id)
        del self.references
        self._find_references = find_references

    @cached_property
    def references(self) -> list[ua.ReferenceDescription]:
        return self._find_references(self.nodeid)


class LazyNodes(dict[ua.NodeId, NodeData]):
    """Stands in for the dictionary inside asyncua's `AddressSpace`."""

    def __init__(self, service: NodeManagementService) -> None:
        self._service = service
        self._declared: dict[ua.NodeId, ua.AddNodesItem] = {}
        self._value_makers: dict[ua.NodeId, Callable[[], LiveValue]] = {}
        self._postponed: dict[ua.NodeId, Callable[[], None]] = {}
        self._links: dict[ua.NodeId, list[tuple[ua.NodeId, ua.NodeId, bool]]] = defaultdict(list)
        self._alike: dict[tuple[int, int], NodeData] = {}
        create_standard_address_space_Services(self)

    def declare(self, item: ua.AddNodesItem, make_value: Callable[[], LiveValue] | None = None) -> None:
        """`make_value` gives the node's Value attribute when the node is built."""
        node_id = item.RequestedNewNodeId
        self._declared[node_id] = item
        self._links[item.ParentNodeId].append((item.ReferenceTypeId, node_id, True))
        if make_value:
            self._value_makers[node_id] = make_value

    def declare_later(self, parent: ua.NodeId, declare_children: Callable[[], None]) -> None:
        """Each child's id must be the parent's string id, a dot and a name."""
        self._postponed[parent] = declare_children

    def attach(
        self, node_id: ua.NodeId, read: Callable[[], ua.DataValue], write: Callable[[ua.DataValue], None]
    ) -> None:
        """Keep a variable's value elsewhere. Unlike with asyncua's own calls, writes stay type-checked."""
        attribute = self[node_id].attributes[_VALUE]
        attribute.value_callback = lambda _node, _attribute: read()
        attribute.value_setter = lambda _node, _attribute, data: write(data)

    def add_nodes(self, items: Iterable[ua.AddNodesItem]) -> None:
        for item in items:
            self.declare(item)

    def add_references(self, items: Iterable[ua.AddReferencesItem]) -> None:
        for item in items:
            self._links[item.SourceNodeId].append((item.ReferenceTypeId, item.TargetNodeId, item.IsForward))

    def __contains__(self, node_id: object) -> bool:
        return super().__contains__(node_id) or self._is_declared(node_id)

    def get(self, node_id: ua.NodeId, default: Any = None) -> Any:
        try:
            return self[node_id]
        except KeyError:
            return default

    def __missing__(self, node_id: ua.NodeId) -> NodeData:
        if not self._is_declared(node_id):
            raise KeyError(node_id)
        item = self._declared[node_id]
        node = self[item.RequestedNewNodeId] = _Node(item.RequestedNewNodeId, self._references)
        self._fill_attributes(node, item)
        if make_value := self._value_makers.pop(node_id, None):
            node.attributes[_VALUE] = make_value()
        return node

    def _is_declared(self, node_id: Any) -> bool:
        if node_id not in self._declared and isinstance(getattr(node_id, "Identifier", None), str):
            parts = node_id.Identifier.split(".", _MOST_ID_PARTS)
            for end in range(1, len(parts)):
                self._declare_children(ua.NodeId(".".join(parts[:end]), node_id.NamespaceIndex))
                if node_id in self._declared:
                    break
        return node_id in self._declared

    def _declare_children(self, parent: ua.NodeId) -> None:
        if declare := self._postponed.pop(parent, None):
            declare()

    def _references(self, node_id: ua.NodeId) -> list[ua.ReferenceDescription]:
        self._declare_children(node_id)
        item = self._declared[node_id]
        own = [(item.ReferenceTypeId, item.ParentNodeId, False), (_HAS_TYPE, item.TypeDefinition, True)]
        return [
            ua.ReferenceDescription(
                ReferenceTypeId=kind,
                IsForward=forward,
                NodeId=target,
                BrowseName=other.BrowseName,
                DisplayName=other.NodeAttributes.DisplayName,
                NodeClass=other.NodeClass,
                TypeDefinition=other.TypeDefinition,
            )
            for kind, target, forward in dict.fromkeys([*own, *self._links.pop(node_id, ())])
            if (other := self._declared.get(target))
        ]

    def _fill_attributes(self, node: NodeData, item: ua.AddNodesItem) -> None:
        """Nodes declared with the very same name and attributes share all but their id and value."""
        first = self._alike.setdefault((id(item.BrowseName), id(item.NodeAttributes)), node)
        if first is node or _VALUE not in first.attributes:
            self._service._add_node_attributes(node, item, add_timestamps=False)
        else:
            node.attributes = first.attributes | {
                ua.AttributeIds.NodeId: AttributeValue(ua.DataValue(node.nodeid)),
                _VALUE: AttributeValue(ua.DataValue(item.NodeAttributes.Value)),
            }
