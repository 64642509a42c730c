"""What real servers and networks do. In each case nothing wrong is good, and recovery needs no restart."""

import logging
import random
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from softgauge_drivers.opcua.settings import OpcUaTag
from softgauge_drivers.source import WriteError
from tests.drivers.modbus.device import bad, good, good_values, record, running
from tests.drivers.opcua.plc import Cable, Plc, connect, tag
from tests.support import free_port, until

pytestmark = pytest.mark.asyncio(loop_scope="module")


async def test_failure_01_a_steady_signal_stays_fresh_and_a_dead_session_is_replaced(plc):
    source = connect(plc.url)
    slot = source.watch((await plc.add(4.0))[1])
    seen = record(slot)
    async with running(source):
        await until(lambda: good(slot))
        now = time.monotonic()
        await until(lambda: slot.reading.time > now)
        await plc.sessions[0].close_session()  # the socket stays open
        await until(lambda: any("BadSession" in (each.reason or "") for each in seen) and good(slot))


@pytest.mark.parametrize("node", ["nsu=urn:plant;s=FT", "ns=2;s=FT"])
async def test_failure_02_namespaces_reordered_by_a_restart(node):
    port = free_port()
    source = connect(f"opc.tcp://127.0.0.1:{port}")
    slot = source.watch(OpcUaTag(node=node))
    seen = record(slot)
    async with running(source):
        for value, order in (1.0, ["urn:plant", "urn:other"]), (2.0, ["urn:other", "urn:plant"]):
            async with Plc(port, order) as plc:
                await plc.add(666.0, name="FT", uri="urn:other")
                await plc.add(value, name="FT")
                await until(lambda: slot.reading.value == value)  # noqa: B023
    assert good_values(seen) == {1.0, 2.0}


async def test_failure_02_namespaces_reordered_within_a_session():
    async with Plc(namespaces=["urn:plant", "urn:other"]) as plc:
        first, flow = await plc.add(1.0, name="FT")
        await plc.add(2.0, name="FT", uri="urn:other")
        source = connect(plc.url)
        seen = record(slot := source.watch(flow))
        async with running(source):
            await until(lambda: good(slot))
            uris = await plc.get_namespace_array()
            await first.write_value(666.0)  # neither write gives way to the source
            await plc.nodes.namespace_array.write_value([*uris[:2], "urn:other", "urn:plant"])
            await until(lambda: slot.reading.value == 2.0)
    assert good_values(seen) == {1.0, 2.0}


@pytest.mark.parametrize(
    ("kind", "value", "stored", "too_much"),
    [
        ("Float", 1.25, 1.25, 1e39),
        ("Int16", -2.6, -3, 32767.6),
        ("UInt32", 7, 7, -1),
        ("Boolean", 1, True, 2),
    ],
)
async def test_failure_03_a_write_takes_the_targets_type_and_range(plc, kind, value, stored, too_much):
    source, (node, target) = connect(plc.url), await plc.add(0, kind)
    async with running(source):
        await until(lambda: source.up)
        await source.write(target, value)
        with pytest.raises(WriteError, match=f"does not fit the node's type, {kind}"):
            await source.write(target, too_much)
    assert (await node.read_data_value()).Value == ua.Variant(stored, ua.VariantType[kind])


async def test_failure_03_a_write_follows_a_type_changed_by_a_download(plc):
    source, (node, target) = connect(plc.url), await plc.add(0.0, name="changing")
    async with running(source):
        await until(lambda: source.up)
        await source.write(target, 1)
        del plc.iserver.nodes[node.nodeid]
        node, _ = await plc.add(0, "Int32", name="changing")
        with pytest.raises(WriteError, match="BadTypeMismatch"):
            await source.write(target, 2)
        await source.write(target, 3)
    assert await node.read_value() == 3


async def test_failure_04_a_write_carries_no_timestamp_or_status(plc):
    node, target = await plc.add(0.0)
    async with Cable(plc.port) as cable, running(source := connect(cable.url)):
        await until(lambda: source.up)
        await source.write(target, 1.0)
    value_only, double, one = b"\x01", b"\x0b", bytes.fromhex("000000000000f03f")
    assert value_only + double + one in cable.heard
    assert await node.read_value() == 1.0


async def test_failure_05_one_short_session_serves_reads_and_writes_and_is_closed_on_stop(plc, monkeypatch):
    await until(lambda: not plc.sessions)
    # Like a PLC, keep a session whose connection has merely gone.
    keeps = "asyncua.server.uaprocessor.UaProcessor._should_close_session_on_transport_loss"
    monkeypatch.setattr(keeps, lambda _: False)
    source, (_, target) = connect(plc.url), await plc.add(0.0)
    slot = source.watch(target)
    async with running(source):
        await until(lambda: good(slot))
        await source.write(target, 1.0)
        assert [session.session_timeout for session in plc.sessions] == [30]
    assert not plc.sessions


async def test_failure_06_the_advertised_address_is_ignored(plc, monkeypatch):
    monkeypatch.setattr(
        plc.iserver, "_mangle_endpoint_url", lambda *_, **__: f"opc.tcp://127.0.0.1:{plc.port}"
    )
    async with Cable(plc.port) as cable, running(source := connect(cable.url)):
        await until(lambda: source.up)
        assert f"127.0.0.1:{plc.port}".encode() in cable.heard
        cable.fault = "cut"  # would not matter to a client that had gone to the advertised address
        await until(lambda: not source.up)


async def test_failure_07_a_wrong_clock_or_a_still_timestamp_only_shows_as_skew(plc, monkeypatch):
    node, flow = await plc.add(0.0)
    clock = plc.iserver.nodes[ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)]
    read = plc.iserver.aspace.read_attribute_value

    def behind(node_id, attribute):
        late = ua.DataValue(datetime.now(UTC) - timedelta(hours=2))
        return late if node_id == clock.nodeid else read(node_id, attribute)

    monkeypatch.setattr(plc.iserver.aspace, "read_attribute_value", behind)
    source = connect(plc.url)
    slot = source.watch(flow)
    async with running(source):
        for value in 1.0, 2.0:
            before = time.monotonic()
            await node.write_value(ua.DataValue(value, SourceTimestamp=datetime(2001, 1, 1, tzinfo=UTC)))
            await until(lambda: slot.reading.value == value and slot.reading.time >= before)  # noqa: B023
            assert good(slot) and slot.reading.time <= time.monotonic()
        assert source.clock_skew == pytest.approx(-7200, abs=30)


async def test_failure_08_a_plc_that_is_off_at_the_start_is_waited_for_with_one_log_line(caplog):
    caplog.set_level(logging.DEBUG, "softgauge_drivers")
    port = free_port()
    source = connect(f"opc.tcp://127.0.0.1:{port}")
    seen = record(slot := source.watch(tag("late")))
    async with running(source):
        await until(lambda: len(seen) >= 3)
        assert bad(slot, "Connection refused") and not source.up
        assert seen[2].time - seen[0].time >= 0.7  # it backs off
        async with Plc(port) as plc:
            await until(lambda: bad(slot, "BadNodeIdUnknown") and seen[-2].reason == seen[-1].reason)
            await plc.add(3.0, name="late")
            await until(lambda: good(slot))
            lines = [each.getMessage() for each in caplog.records if each.name != "asyncio"]
    assert [line.split(":")[0] for line in lines] == [
        "source dcs is down",
        "source dcs is up",
        "source dcs cannot read nsu=urn",
        "source dcs reads nsu=urn",
    ]


FAULTS = {
    "cut link": "cut",
    "silent peer": "silent",
    "garbage": lambda reply: random.Random(1).randbytes(len(reply)),
    "garbage behind a valid header": lambda reply: reply[:28] + b"\x7f" * (len(reply) - 28),
    "short replies": lambda reply: reply[:-9],
    "web server": lambda _: b"HTTP/1.1 400 Bad Request\r\n\r\n",
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_a_failing_link_turns_its_own_tags_bad_until_it_is_mended(plc, fault):
    node, flow = await plc.add(1.0)
    async with Cable(plc.port) as cable:
        source, other = connect(cable.url, timeout=0.5), connect(plc.url)
        slot, other_slot = source.watch(flow), other.watch(flow)
        seen, other_seen = record(slot), record(other_slot)
        async with running(source, other):
            await until(lambda: good(slot, other_slot))
            cable.fault, calls = FAULTS[fault], cable.calls
            with pytest.raises(WriteError):
                await source.write(flow, 1.0)
            await until(lambda: bad(slot, cable.url) and cable.calls > calls)
            assert not source.up
            await node.write_value(2.0)
            cable.fault = None
            await until(lambda: slot.reading.value == 2.0)
            assert not any(each.reason for each in other_seen)
    assert good_values(seen) == {1.0, 2.0}


async def test_a_reply_with_too_few_results_is_not_matched_to_tags(plc, monkeypatch):
    source, read = connect(plc.url), plc.iserver.attribute_service.read
    slots = [source.watch((await plc.add(value))[1]) for value in (1.0, 2.0)]
    seen = record(slots[0])
    async with running(source):
        await until(lambda: good(*slots))
        with monkeypatch.context() as patch:
            patch.setattr(
                plc.iserver.attribute_service, "read", lambda ask: read(ask)[len(ask.NodesToRead) > 1 :]
            )
            so_far = len(seen)
            await until(lambda: len(seen) > so_far + 2)
        await until(lambda: good(*slots))
    assert good_values(seen) == {1.0}
