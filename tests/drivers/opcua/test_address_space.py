import pytest
from asyncua import Server

from softgauge_drivers.opcua.compat.address_space import LazyInternals


@pytest.mark.slow
async def test_every_standard_node_equals_the_one_that_asyncua_builds():
    stock, lazy = Server().iserver, LazyInternals()
    for internals in stock, lazy:
        await internals.load_standard_address_space()
    assert not lazy.nodes

    def content(node):
        links = {
            (each.ReferenceTypeId, each.NodeId, each.IsForward, each.BrowseName.Name)
            for each in node.references
        }
        return links, {name: attribute.value for name, attribute in node.attributes.items()}

    assert len(stock.aspace.keys()) > 6000
    for node_id in stock.aspace.keys():  # noqa: SIM118
        assert content(lazy.aspace[node_id]) == content(stock.aspace[node_id])
