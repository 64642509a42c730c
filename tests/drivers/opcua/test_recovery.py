"""Lost and slow replies, and dead subscriptions, from a server that answers one request at a time."""

import asyncio
import struct

import pytest
from asyncua import ua
from asyncua.server.internal_session import InternalSession
from asyncua.server.uaprocessor import UaProcessor

from softgauge_drivers.opcua.compat.client import BareClient
from tests.drivers.modbus.device import bad, good, good_values, record, running
from tests.drivers.opcua.plc import Plc, connect
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")


async def test_failure_17_a_cancellation_that_escapes_the_library_does_not_end_the_source(plc, monkeypatch):
    hello = BareClient.send_hello

    async def cancelled_once(client):
        monkeypatch.setattr(BareClient, "send_hello", hello)
        raise asyncio.CancelledError

    monkeypatch.setattr(BareClient, "send_hello", cancelled_once)
    source = connect(plc.url)
    seen = record(slot := source.watch((await plc.add(1.0))[1]))
    async with running(source):
        await until(lambda: good(slot))
    assert "no reply" in seen[0].reason


async def test_a_lost_reply_costs_one_poll_and_not_the_session(plc, monkeypatch):
    send, lost = UaProcessor.send_response, []

    def lose_one(processor, handle, header, response, *more):
        if isinstance(response, ua.ReadResponse) and response.Results[0].Value.Value == 7.0 and not lost:
            lost.append(response)
        else:
            send(processor, handle, header, response, *more)

    monkeypatch.setattr(UaProcessor, "send_response", lose_one)
    source = connect(plc.url, timeout=1)
    seen = record(source.watch((await plc.add(7.0))[1]))
    async with running(source):
        await until(lambda: len(seen) >= 3)
        assert [each.quality for each in seen[:3]] == ["bad", "good", "good"] and "in time" in seen[0].reason


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.6, 2.0], ids=["slower than the poll", "slower than the timeout"])
async def test_failure_24_a_slow_tag_that_stays_good_is_found_and_read_apart(monkeypatch, delay):
    read, is_slow = InternalSession.read, True

    async def slowly(session, asked):
        if is_slow and any(each.NodeId == slow_node.nodeid for each in asked.NodesToRead):
            await asyncio.sleep(delay)
        return await read(session, asked)

    async with Plc() as plc:
        slow_node, slow_tag = await plc.add(9.0)
        monkeypatch.setattr(InternalSession, "read", slowly)
        source = connect(plc.url, timeout=1)
        slow = source.watch(slow_tag)
        others = [record(source.watch((await plc.add(float(number)))[1])) for number in range(3)]
        async with running(source):
            await until(
                lambda: good(slow) and all(sum(not each.reason for each in seen) > 150 for seen in others)
            )
            assert len(plc.sessions) >= 2
            is_slow = False
            sessions = len(plc.sessions)
            await until(lambda: len(plc.sessions) < sessions and good(slow))
    assert [good_values(seen) for seen in others] == [{0}, {1}, {2}]


async def test_failure_01_a_subscription_that_only_keeps_alive_is_replaced(plc, monkeypatch):
    monkeypatch.setattr("softgauge_drivers.opcua.subscribing.STILL_CLOCK_SECONDS", 2)
    node, flow = await plc.add(1.0)
    source = connect(plc.url, subscribe=True)
    seen = record(slot := source.watch(flow))
    async with running(source):
        await until(lambda: good(slot))
        [subscription] = plc.iserver.subscription_service.subscriptions.values()
        subscription.monitored_item_srv.delete_all_monitored_items()
        await node.write_value(2.0)
        await until(lambda: slot.reading.value == 2.0)
    assert any("stopped following" in (each.reason or "") for each in seen)


async def test_a_member_follows_a_structure_that_a_download_has_reordered(plc):
    pair = await plc.get_node(ua.ObjectIds.Structure).add_data_type(2, "Pair")

    async def download(**members):
        fields = [ua.StructureField(Name=name, DataType=ua.NodeId(11), ValueRank=-1) for name in members]
        await pair.write_data_type_definition(ua.StructureDefinition(Fields=fields))
        await node.write_value(
            ua.ExtensionObject(ua.NodeId("binary", 2), struct.pack("<2d", *members.values()))
        )

    node, whole = await plc.add(ua.ExtensionObject(), "ExtensionObject", datatype=pair.nodeid)
    await download(level=1.0, flow=666.0)
    source = connect(plc.url)
    seen = record(slot := source.watch(whole.model_copy(update={"member": "level"})))
    async with running(source):
        await until(lambda: good(slot))
        await download(flow=666.0, level=2.0)
        await until(lambda: slot.reading.value == 2.0)
        await node.write_value(ua.ExtensionObject(ua.NodeId("binary", 2), bytes(24)))
        await until(lambda: bad(slot, "does not fit its description"))
    assert good_values(seen) == {1.0, 2.0}
