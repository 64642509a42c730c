import asyncio
import math
import socket
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from softgauge.servers.opcua.state import STATUS_BY_RULE
from softgauge_drivers.opcua.compat.attributes import double_variant, with_timestamps
from softgauge_drivers.opcua.compat.monitored_items import _encoded
from softgauge_estimators.errors import InputError, OperationError
from softgauge_estimators.loading import load_model
from softgauge_estimators.readings import Frame, Quality
from softgauge_estimators.sensor.quality import RULES
from softgauge_estimators.sensor.sensor import Sensor
from softgauge_estimators.variables import Variable
from tests.service.servers.opcua.support import (
    NOON,
    Notifications,
    build,
    client_of,
    node,
    read,
    result,
    visited,
)
from tests.support import free_port, until


async def test_estimates_are_analog_items_found_by_browsing(tmp_path):
    async with visited(server := build(tmp_path, ["r101", "r102"])) as client:
        assert await client.get_namespace_index("urn:softgauge") == 2
        server.publish("r101", result(1104.9), NOON + 0.25)
        server.publish("r102", result(7.0, sd=1.0), NOON)
        for sensor, value, sd in ("r101", 1104.9, 9.0), ("r102", 7.0, 1.0):
            c_a = await client.nodes.objects.get_child([f"2:{sensor}", "2:c_a"])
            assert await c_a.read_attribute(ua.AttributeIds.NodeId) == ua.DataValue(c_a.nodeid)
            assert c_a.nodeid == ua.NodeId(f"{sensor}.c_a", 2)
            assert (await c_a.read_value(), await (await c_a.get_child("2:sd")).read_value()) == (value, sd)

        c_a = node(client, "r101.c_a")
        assert (await c_a.read_data_value()).SourceTimestamp.timestamp() == NOON + 0.25
        assert await c_a.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
        assert await c_a.get_access_level() == {ua.AccessLevel.CurrentRead, ua.AccessLevel.HistoryRead}
        assert await (await c_a.get_child("0:EURange")).read_value() == ua.Range(0, 2000)
        for name, text, code in (
            ("c_a", "mol/m^3", 0x433336),
            ("c_a.sd", "mol/m^3", 0x433336),
            ("profit", "$/min", -1),
        ):
            unit = await (await node(client, f"r101.{name}").get_child("0:EngineeringUnits")).read_value()
            assert (unit.DisplayName.Text, unit.UnitId) == (text, code)
        assert await read(client, "r101.profit.sd") == (None, "BadNoData")
        assert await read(client, "r101.absent") == (None, "BadNodeIdUnknown")


async def test_status_follows_quality_and_its_first_rule(tmp_path):
    steps = [
        (result(1.0, Quality.BAD, "no_data"), None, "BadWaitingForInitialData"),
        (result(2.0, Quality.UNCERTAIN, "warming_up"), 2.0, "UncertainInitialValue"),
        (result(3.0), 3.0, "Good"),
        (result(4.0, Quality.UNCERTAIN, "model_mismatch"), 4.0, "UncertainSensorNotAccurate"),
        (result(5.0, Quality.UNCERTAIN, "a new rule"), 5.0, "Uncertain"),
        (result(6.0, Quality.BAD, "a new rule"), None, "Bad"),
        (result(7.0, Quality.BAD, "warming_up"), None, "Bad"),
        (result(math.inf), None, "BadNoData"),
    ]
    async with visited(server := build(tmp_path)) as client:
        assert await read(client, "r101.c_a") == (None, "BadWaitingForInitialData")
        for count, (step, *expected) in enumerate(steps, 1):
            server.publish("r101", step, NOON + count)
            assert await read(client, "r101.c_a") == tuple(expected)
            assert await read(client, "r101.heartbeat") == (count, "Good")
            assert await read(client, "r101.quality") == (step.quality.code, "Good")
            assert await read(client, "r101.reasons") == ("".join(step.reasons), "Good")


def test_each_mapped_rule_exists_and_keeps_its_severity():
    for rule, status in STATUS_BY_RULE.items():
        assert status.name.lower().startswith("bad" if rule == "stalled" else RULES[rule][0])


async def test_failure_08_a_sensor_whose_plc_is_off_at_the_start_waits_for_initial_data(tmp_path):
    sensor, server = Sensor(load_model("cstr", tmp_path, {})), build(tmp_path, [])
    server.add_sensor("r101", sensor.variables, sensor.period)
    async with visited(server) as client:
        for step in range(3):
            server.publish("r101", sensor.step(Frame(step * sensor.period, {})), NOON + step)
        assert await read(client, "r101.c_a") == (None, "BadWaitingForInitialData")
        assert await read(client, "r101.heartbeat") == (3, "Good")


async def test_values_do_not_stay_good_when_the_sensor_or_the_service_stops(tmp_path):
    now, seen = 0.0, Notifications()
    async with visited(server := build(tmp_path, clock=lambda: now)) as client:
        server.publish("r101", result(1.0), NOON)
        await (await client.create_subscription(50, seen)).subscribe_data_change(node(client, "r101.c_a"))
        await until(lambda: seen)
        now = 19.5
        await until(lambda: len(seen) == 2)
        assert await read(client, "r101.quality") == (0, "Good")
        server.publish("r101", result(2.0), NOON + 20)
        await until(lambda: len(seen) == 3)
        await server.stop()
        await until(lambda: len(seen) == 4)
    assert seen == [(1.0, "Good"), (None, "BadTimeout"), (2.0, "Good"), (None, "BadShutdown")]


async def test_values_are_still_kept_current_after_that_task_has_ended(tmp_path, caplog):
    now, seen = 0.0, Notifications()
    async with visited(server := build(tmp_path, clock=lambda: now)) as client:
        server.publish("r101", result(1.0), NOON)
        await (await client.create_subscription(50, seen)).subscribe_data_change(node(client, "r101.c_a"))
        next(task for task in asyncio.all_tasks() if task.get_name() == "opcua server values").cancel()
        now = 100.0
        await until(lambda: (None, "BadTimeout") in seen)
    assert "the task 'opcua server values' was cancelled" in caplog.text


async def test_a_deadband_hides_neither_a_slow_drift_nor_a_change_of_status(tmp_path):
    seen, beats = Notifications(), Notifications()
    steps = [
        *map(result, [10.6, 11.2]),
        result(11.2, Quality.UNCERTAIN),
        result(0, Quality.BAD),
        result(11.2),
    ]
    async with visited(server := build(tmp_path)) as client:
        server.publish("r101", result(10.0), NOON)
        await (await client.create_subscription(0, seen)).deadband_monitor(
            node(client, "r101.c_a"), 1.0, 1, 9
        )
        await (await client.create_subscription(0, beats)).subscribe_data_change(
            node(client, "r101.heartbeat")
        )
        for count, step in enumerate(steps, 2):
            server.publish("r101", step, NOON + count)
            await until(lambda: (count, "Good") in beats)  # noqa: B023
        await until(lambda: len(seen) >= 5)
        assert seen == [(10.0, "Good"), (11.2, "Good"), (11.2, "Uncertain"), (None, "Bad"), (11.2, "Good")]


@given(st.floats(), st.integers(0, 2**32 - 1), st.datetimes(timezones=st.just(UTC)), st.booleans())
def test_the_quick_encoding_of_a_notification_equals_asyncuas(value, number, time, both):
    data = ua.DataValue(ua.Variant(value), ua.StatusCode(number), time, time if both else None)
    assert repr(double_variant(value)) == repr(data.Value)
    for asked in list(ua.TimestampsToReturn)[:4]:
        general = ua.MonitoredItemNotification(number, with_timestamps(data, asked))
        assert _encoded(number, data, asked) == struct_to_binary(general)


async def test_a_client_that_stops_reading_is_dropped_and_delays_nobody(tmp_path):
    async with visited(server := build(tmp_path)) as client, client_of(server.url) as deaf:
        long = result(1.0, Quality.UNCERTAIN, "x" * 50_000)
        server.publish("r101", long, NOON)
        deaf.uaclient.protocol.transport.pause_reading()
        ask = [node(deaf, "r101.reasons")] * 10
        pending = asyncio.gather(*(deaf.read_values(ask) for _ in range(80)), return_exceptions=True)
        for value in range(100):
            server.publish("r101", result(float(value), Quality.UNCERTAIN, "x" * 50_000), NOON)
            assert await read(client, "r101.c_a") == (value, "Uncertain")
        deaf.uaclient.protocol.transport.resume_reading()
        assert isinstance((await pending)[-1], ConnectionError)


@pytest.mark.parametrize(
    "garbage", [b"GET / HTTP/1.1\r\n\r\n" * 5000, b"MSGF\x20\0\0\0" + b"\xff" * 24], ids=len
)
async def test_garbage_ends_only_its_own_connection(tmp_path, garbage):
    async with visited(server := build(tmp_path)) as client:
        reader, writer = await asyncio.open_connection("127.0.0.1", client.server_url.port)
        writer.write(garbage)
        async with asyncio.timeout(25):  # sooner than the server's limit for idle strangers
            await asyncio.gather(reader.read(), return_exceptions=True)
        writer.close()
        server.publish("r101", result(1.0), NOON)
        assert await read(client, "r101.c_a") == (1.0, "Good")


async def test_a_client_that_falls_silent_or_opens_session_after_session_holds_nothing(tmp_path):
    async with build(tmp_path) as server:
        client = client_of(server.url)
        client.session_timeout = 5000
        await client.connect_sessionless()
        protocol, tasks = client.uaclient.protocol, len(asyncio.all_tasks())
        for _ in range(20):
            await client.create_session()
            await client.activate_session()
        assert len(asyncio.all_tasks()) <= tasks + 4
        await until(lambda: protocol.is_closed, 25)  # sooner than the limit for idle strangers


async def test_a_port_in_use_is_one_line_and_a_stopped_server_leaves_nothing(tmp_path):
    address, tasks = f"127.0.0.1:{free_port()}", asyncio.all_tasks()
    async with visited(build(tmp_path, listen=address)):
        with pytest.raises(
            OperationError, match=f"^[^\n]*cannot listen on {address}: Address already in use$"
        ):
            await build(tmp_path, listen=address).start()
    await until(lambda: asyncio.all_tasks() == tasks)
    socket.create_server(("127.0.0.1", int(address.partition(":")[2]))).close()


def test_names_that_would_share_a_node_are_refused(tmp_path):
    server = build(tmp_path)
    with pytest.raises(InputError, match=r"'r2\.quality' would mean two things"):
        server.add_sensor("r2", [Variable("quality", "1", "output")], 1.0)
    with pytest.raises(InputError, match=r"'r101\.c_a' would mean two things"):
        server.add_sensor("r101.c_a", [], 1.0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"listen": "0.0.0.0:4840"}, "allow_insecure = true"),
        ({"listen": "[::]:4840"}, "allow_insecure = true"),
        ({"listen": "4840"}, "listen: must be HOST:PORT"),
        ({"listen": "127.0.0.1:70000"}, "listen: must be HOST:PORT"),
        ({"advertise": "0.0.0.0:4840"}, "advertise: must be an address that a client"),
        ({"security": "sign"}, "needs clients"),
        ({"clients": "."}, "no effect"),
        ({"security": "sign", "clients": "nowhere"}, "opcua.clients: cannot read"),
    ],
)
def test_wrong_settings_are_explained(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        build(tmp_path, **keys)


def test_the_settings_load_without_the_protocol_library():
    code = "import sys, softgauge.config.opcua; sys.exit('asyncua' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def at(seconds):
    return datetime.fromtimestamp(NOON + seconds, UTC)


async def test_history_is_read_by_range_in_both_directions_and_in_pages(tmp_path):
    async with visited(server := build(tmp_path)) as client:
        for step in range(4000):
            quality = Quality.BAD if step == 1001 else Quality.GOOD
            server.publish("r101", result(float(step), quality, sd=step / 2), NOON + step * 0.1)

        async def values(*span, name="r101.c_a", bounds=False):
            rows = await node(client, name).read_raw_history(*span, return_bounds=bounds)
            return [each.Value.Value for each in rows]

        assert await values(at(100), at(100.3)) == [1000, None, 1002]
        assert await values(at(100.4), at(100.2)) == [1004, 1003]
        assert await values(at(100.3), at(100.3)) == [1003]
        assert await values(None, at(200), 2) == [2000, 1999]
        assert await values(at(200), None, 2, name="r101.c_a.sd") == [1000, 1000.5]
        assert await values(at(150), at(1000)) == list(range(1500, 4000))
        assert await values(None, at(399.9)) == [
            None if step == 1001 else step for step in range(3999, 399, -1)
        ]
        assert await values(at(-9), at(-1)) == []
        assert await values(at(100.25), at(100.45), bounds=True) == [1002, 1003, 1004, 1005]
        assert await values(at(100.4), at(100.2), bounds=True) == [1004, 1003, 1002]
        assert await values(at(100.3), at(100.3), bounds=True) == [1003, 1004]
        assert await values(None, at(100.35), 2, bounds=True) == [1004, 1003]
        assert await values(at(-9), at(40.05), bounds=True) == [400, 401]
        assert await values(at(300), at(500), bounds=True) == list(range(3000, 4000))
        assert await values(at(450), at(500), bounds=True) == [3999]
        with pytest.raises(ua.uaerrors.BadHistoryOperationUnsupported):
            await values(at(0), at(1), name="r101.heartbeat")


async def test_history_can_come_from_a_store_and_is_asked_for_a_page_at_most(tmp_path):
    calls = []

    async def store(*arguments):
        calls.append(arguments)
        if len(calls) > 1:
            raise OperationError("the disk is gone")
        return [(NOON, 5.0, None, Quality.UNCERTAIN)]

    async with visited(build(tmp_path, history=store)) as client:
        [row] = await node(client, "r101.c_a").read_raw_history(at(0), at(9), 10**9, return_bounds=False)
        assert (row.Value.Value, row.StatusCode.name, row.SourceTimestamp) == (5.0, "Uncertain", at(0))
        assert calls == [
            ("r101", "c_a", pytest.approx(NOON, abs=1e-5), pytest.approx(NOON + 9, abs=1e-5), 1001)
        ]
        with pytest.raises(ua.uaerrors.BadDataUnavailable):
            await node(client, "r101.c_a").read_raw_history(at(0), at(9))
