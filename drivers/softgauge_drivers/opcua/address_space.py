"""A server's address space whose nodes are built when a client first asks for them.

Built eagerly, the 6000 standard nodes and some 45 for each sensor take seconds and hundreds of megabytes,
though clients visit few of them. Here they wait as declarations.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AttributeValue, NodeData, NodeManagementService
from asyncua.server.internal_server import InternalServer
from asyncua.server.standard_address_space.standard_address_space_services import (
    create_standard_address_space_Services,
)

_HAS_TYPE = ua.NodeId(ua.ObjectIds.HasTypeDefinition)
Binder = Callable[[AttributeValue], None]


class LazyInternals(InternalServer):  # type: ignore[misc]
    """Use it as `Server(iserver=LazyInternals())`."""

    async def load_standard_address_space(self, shelf_file: object = None) -> None:
        self.nodes = self.aspace._nodes = LazyNodes(self.node_mgt_service)


class LazyNodes(dict[ua.NodeId, NodeData]):
    """Stands in for the dictionary inside asyncua's `AddressSpace`."""

    def __init__(self, service: NodeManagementService) -> None:
        self._service = service
        self._declared: dict[ua.NodeId, ua.AddNodesItem] = {}
        self._binders: dict[ua.NodeId, Binder] = {}
        self._links: dict[ua.NodeId, list[tuple[ua.NodeId, ua.NodeId, bool]]] = defaultdict(list)
        create_standard_address_space_Services(self)

    def declare(self, item: ua.AddNodesItem, bind: Binder | None = None) -> None:
        """`bind` is handed the node's Value attribute when the node is built."""
        node_id = item.RequestedNewNodeId
        self._declared[node_id] = item
        self._links[item.ParentNodeId].append((item.ReferenceTypeId, node_id, True))
        if bind:
            self._binders[node_id] = bind

    def add_nodes(self, items: Iterable[ua.AddNodesItem]) -> None:
        for item in items:
            self.declare(item)

    def add_references(self, items: Iterable[ua.AddReferencesItem]) -> None:
        for item in items:
            self._links[item.SourceNodeId].append((item.ReferenceTypeId, item.TargetNodeId, item.IsForward))

    def __contains__(self, node_id: object) -> bool:
        return node_id in self._declared or super().__contains__(node_id)

    def get(self, node_id: ua.NodeId, default: Any = None) -> Any:
        try:
            return self[node_id]
        except KeyError:
            return default

    def __missing__(self, node_id: ua.NodeId) -> NodeData:
        item = self._declared[node_id]
        node = self[node_id] = NodeData(item.RequestedNewNodeId)
        self._service._add_node_attributes(node, item, add_timestamps=False)
        own = [(item.ReferenceTypeId, item.ParentNodeId, False), (_HAS_TYPE, item.TypeDefinition, True)]
        for kind, target, forward in dict.fromkeys([*own, *self._links.pop(node_id, ())]):
            if other := self._declared.get(target):
                node.references.append(
                    ua.ReferenceDescription(
                        ReferenceTypeId=kind,
                        IsForward=forward,
                        NodeId=target,
                        BrowseName=other.BrowseName,
                        DisplayName=other.NodeAttributes.DisplayName,
                        NodeClass=other.NodeClass,
                        TypeDefinition=other.TypeDefinition,
                    )
                )
        if bind := self._binders.pop(node_id, None):
            bind(node.attributes[ua.AttributeIds.Value])
        return node
