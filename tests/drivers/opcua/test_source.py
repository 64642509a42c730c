import asyncio
import math
import struct
import time
from datetime import UTC, datetime
from uuid import UUID

import pytest
from asyncua import ua
from hypothesis import given
from hypothesis import strategies as st

from softgauge_drivers.opcua.nodes import Address, TagError
from softgauge_drivers.opcua.settings import OpcUaTag
from softgauge_drivers.opcua.values import to_variant
from softgauge_drivers.source import WriteError
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Quality
from tests.drivers.modbus.device import bad, good, record, running
from tests.drivers.opcua.plc import connect, tag
from tests.support import until

in_loop = pytest.mark.asyncio(loop_scope="module")
Id, Code = ua.ObjectIds, ua.StatusCodes


async def probed(plc, *tags):
    source = connect(plc.url)
    slots = [source.watch(each) for each in tags]
    await source.probe()
    assert source.up, source.problem
    return slots


@in_loop
@pytest.mark.parametrize(
    ("code", "quality", "reason"),
    [
        (Code.Good | 0x0480, Quality.GOOD, None),
        (Code.GoodLocalOverride, Quality.UNCERTAIN, "the server reports GoodLocalOverride"),
        (Code.GoodClamped, Quality.UNCERTAIN, "the server reports GoodClamped"),
        (Code.Good | 0x0500, Quality.UNCERTAIN, "the server reports the value at its low limit"),
        (Code.Good | 0x0600, Quality.UNCERTAIN, "the server reports the value at its high limit"),
        (Code.Good | 0x0700, Quality.UNCERTAIN, "the server reports the value held constant"),
        (Code.UncertainLastUsableValue, Quality.UNCERTAIN, "the server reports UncertainLastUsableValue"),
        (Code.BadSensorFailure | 0x0600, Quality.BAD, "the server reports BadSensorFailure"),
        (0xCFFF0000, Quality.BAD, "the server reports status 0xCFFF0000"),
    ],
)
async def test_status_codes_are_honoured(plc, code, quality, reason):
    node, flow = await plc.add(1.0)
    plc.set_attribute_value_callback(node.nodeid, lambda *_: ua.DataValue(2.5, ua.StatusCode(code)))
    [slot] = await probed(plc, flow)
    assert slot.reading[2:] == (quality, reason)
    assert math.isnan(slot.reading.value) if quality is Quality.BAD else slot.reading.value == 2.5


@in_loop
async def test_a_probe_reports_every_bad_tag_and_reads_the_rest(plc):
    _, array = await plc.add([1.0, 2.0])
    _, scalar = await plc.add(-7, "Int16")
    refused = {
        (await plc.add("I/O Timeout", "String"))[1]: "the text 'I/O Timeout' is not a number",
        (await plc.add(datetime.now(UTC), "DateTime"))[1]: "type DateTime, not a number",
        (await plc.add(math.nan))[1]: "the value is nan",
        (await plc.add(-math.inf, "Float"))[1]: "the value is -inf",
        (await plc.add(None, "Null"))[1]: "has no value",
        array: "array of 2",
        OpcUaTag(node=array.node, index=2): "beyond the array",
        OpcUaTag(node=scalar.node, index=0): "not an array",
        tag("absent"): "BadNodeIdUnknown",
        OpcUaTag(node="i=85"): "BadAttributeIdInvalid",
        OpcUaTag(node="ns=9;i=1"): "no namespace with index 9",
        OpcUaTag(node="nsu=urn:plnat;i=1"): "did you mean 'urn:plant'",
    }
    fine = scalar, OpcUaTag(node=array.node, index=1), (await plc.add(True, "Boolean"))[1]
    slots = await probed(plc, *fine, *refused)
    assert [slot.reading.value for slot in slots[:3] if good(slot)] == [-7, 2, 1]
    for slot, reason in zip(slots[3:], refused.values(), strict=True):
        assert bad(slot, reason), slot


@in_loop
async def test_a_probe_shows_type_unit_range_and_the_lasting_form_of_an_index(plc):
    node, _ = await plc.add(1.5, "Float", name="FT7")
    await node.add_property(0, "EURange", ua.Range(0, 20))
    await node.add_property(0, "EngineeringUnits", ua.EUInformation(DisplayName=ua.LocalizedText("m³/h")))
    [slot] = await probed(plc, OpcUaTag(node="ns=2;s=FT7"))
    expected = {
        "type": "Float",
        "unit": "m³/h",
        "range": "0 to 20",
        "access": "read and write",
        "status": "Good",
    }
    assert slot.detail.items() >= expected.items()
    assert slot.detail["advice"].endswith("nsu=urn:plant;s=FT7")
    assert not plc.sessions


@in_loop
@pytest.mark.parametrize("announced", [3, 0])
async def test_reads_keep_to_the_servers_limit_even_an_unannounced_one(plc, monkeypatch, announced):
    limit = plc.get_node(Id.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    await limit.write_value(announced, ua.VariantType.UInt32)
    read, sizes = plc.iserver.attribute_service.read, []

    def small(request):
        sizes.append(len(request.NodesToRead))
        if sizes[-1] > 3:
            raise ua.UaStatusCodeError(Code.BadTooManyOperations)
        return read(request)

    source = connect(plc.url)
    slots = [source.watch((await plc.add(float(number)))[1]) for number in range(20)]
    monkeypatch.setattr(plc.iserver.attribute_service, "read", small)
    seen = record(slots[-1])
    async with running(source):
        await until(lambda: len(seen) > 5)
        assert [slot.reading.value for slot in slots] == list(range(20))
        assert sum(size > 3 for size in sizes) == (0 if announced else 1)
        monkeypatch.setattr(
            plc.iserver.attribute_service, "read", lambda ask: sizes.append(len(ask.NodesToRead)) or read(ask)
        )
        monkeypatch.setattr("softgauge_drivers.opcua.session.monotonic", lambda: time.monotonic() + 61)
        await until(
            lambda: sizes[-1] == (announced or 20) or sizes[-2] == (announced or 20)
        )  # a refusal may pass
    await limit.write_value(0, ua.VariantType.UInt32)


@in_loop
async def test_one_node_that_fails_a_whole_request_is_singled_out(plc):
    tags = [(await plc.add(1.0))[1] for _ in range(4)]
    node, broken = await plc.add(1.0)
    plc.set_attribute_value_callback(node.nodeid, lambda *_: 1 / 0)
    culprit, *others = await probed(plc, broken, *tags)
    assert bad(culprit, "BadInternalError") and good(*others)


@in_loop
async def test_a_server_that_is_not_running_is_neither_believed_nor_written_to(plc):
    source, (_, flow) = connect(plc.url), await plc.add(1.0)
    slot, state = source.watch(flow), plc.get_node(Id.Server_ServerStatus_State)
    async with running(source):
        await until(lambda: good(slot))
        await state.write_value(ua.ServerState.Suspended, ua.VariantType.Int32)
        await until(lambda: bad(slot, "state is Suspended"))
        with pytest.raises(WriteError, match="Suspended"):
            await source.write(flow, 2)
        await state.write_value(ua.ServerState.Running, ua.VariantType.Int32)
        await until(lambda: good(slot))
    assert bad(slot, "stopped")


@in_loop
async def test_a_slow_poll_keeps_its_session_and_renews_its_channel(plc, monkeypatch):
    monkeypatch.setattr(plc.iserver, "min_session_timeout_ms", 0)
    source = connect(plc.url, session_timeout=3)
    seen = record(source.watch((await plc.add(1.0))[1]))
    async with running(source, interval=3600):
        await until(lambda: source.up)
        [session], channel = plc.sessions, plc.bserver.clients[-1].processor._connection
        first_token = channel.security_token.TokenId
        source._chosen.session._client.secure_channel_timeout = 1000
        await until(lambda: channel.security_token.TokenId > first_token + 1)
        assert plc.sessions == [session] and len(seen) == 1


@in_loop
async def test_writes_follow_vendor_types_and_refuse_what_is_no_number(plc):
    real = await plc.get_node(Id.Float).add_data_type(2, "REAL")
    unset, vendor = await plc.add(None, "Null", datatype=real.nodeid)
    loose, anything = await plc.add(1, "Int16", datatype=ua.NodeId(Id.Number))
    source = connect(plc.url)
    with pytest.raises(WriteError, match="not connected yet"):
        await source.write(vendor, 1)
    async with running(source):
        await until(lambda: source.up)
        await asyncio.gather(source.write(vendor, 1.5), source.write(anything, 6.7))
        assert (await unset.read_data_value()).Value == ua.Variant(1.5, ua.VariantType.Float)
        assert (await loose.read_data_value()).Value == ua.Variant(7, ua.VariantType.Int16)
        await loose.set_read_only()
        for target, reason in [
            (anything, "BadUserAccessDenied"),
            ((await plc.add("", "String"))[1], "String, not a number"),
            ((await plc.add([1.0]))[1], "is an array"),
            (tag("absent"), "BadNodeIdUnknown"),
        ]:
            with pytest.raises(WriteError, match=reason):
                await source.write(target, 1)
        assert source.up


@in_loop
async def test_a_write_that_the_server_clamps_has_failed(plc, monkeypatch):
    source, (_, target) = connect(plc.url), await plc.add(0.0)

    async def clamp(_request):
        return [ua.StatusCode(Code.GoodClamped)]

    async with running(source):
        await until(lambda: source.up)
        monkeypatch.setattr(plc.sessions[-1], "write", clamp)
        with pytest.raises(WriteError, match="GoodClamped"):
            await source.write(target, 1e9)


@given(st.floats() | st.floats(-70000, 70000), st.sampled_from(["SByte b", "Int16 h", "UInt16 H", "Int64 q"]))
def test_an_integer_is_written_exactly_when_it_fits(value, case):
    kind, code = case.split()
    try:
        struct.pack(f"<{code}", round(value))
    except (struct.error, ValueError, OverflowError):
        with pytest.raises(TagError, match="does not fit"):
            to_variant(value, ua.VariantType[kind])
    else:
        assert abs(to_variant(value, ua.VariantType[kind]).Value - value) <= 0.5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('nsu=http://vendor/s7;s="DB1"."a;b=c"', ("http://vendor/s7", '"DB1"."a;b=c"')),
        ("ns=3;i=12", (3, 12)),
        ("nsu=urn:a;b=AQI=", ("urn:a", b"\1\2")),
        (f"nsu=urn:a;g={UUID(int=5)}", ("urn:a", UUID(int=5))),
    ],
)
def test_node_ids_are_understood(text, expected):
    assert Address.parse(text) == expected


@pytest.mark.parametrize(
    "text", ["FT101", "nsu=urn:a", "ns=2;i=x", "ns=2;i=-1", "ns=2;i=4294967296", "ns=2;s="]
)
def test_a_malformed_node_id_is_named(text):
    with pytest.raises(InputError, match=r"flow\.node: .* is not a node id"):
        OpcUaTag.parse({"node": text}, "flow")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"url": "http://plc"}, "must look like opc.tcp"),
        ({"url": "opc.tcp://plc:99999"}, "must look like opc.tcp"),
        ({"url": "opc.tcp://me:hunter2@plc"}, "must not hold a login"),
        ({"username": "me", "password": "hunter2"}, "password: say where the secret is kept"),
        ({"username": "me"}, "username and password go together"),
        ({"security": "sign"}, "needs certificate, private_key and either"),
        ({"server_certificate": "plc.der"}, "has no effect"),
        ({"username": "me", "password": {"file": "nowhere"}}, "password: cannot read nowhere"),
    ],
)
def test_wrong_settings_are_explained(keys, message):
    with pytest.raises(InputError, match=message) as error:
        connect(**{"url": "opc.tcp://plc"} | keys)
    assert "hunter2" not in str(error.value)


def test_the_port_has_a_default_and_a_target_has_one_writer():
    source = connect("opc.tcp://plc/path")
    assert source.settings.url == "opc.tcp://plc:4840/path"
    assert source.writable(tag("out")) == "nsu=urn:plant;s=out"
    with pytest.raises(InputError, match="another write-back"):
        source.writable(tag("out"))
    with pytest.raises(InputError, match="element of an array"):
        source.writable(tag("list", index=0))
