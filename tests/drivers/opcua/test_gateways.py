"""Redundant pairs, heartbeats, slow tags, subscriptions and structures, with node-opcua as the server."""

from types import SimpleNamespace

import pytest
import pytest_asyncio

from softgauge_estimators.readings import Quality
from tests.drivers.modbus.device import bad, good, good_values, record, running
from tests.drivers.opcua.plc import Cable, connect, tag
from tests.peers import node_peer
from tests.support import free_port, until

pytestmark = [pytest.mark.slow, pytest.mark.asyncio(loop_scope="module")]
both_ways = pytest.mark.parametrize("subscribe", [False, True], ids=["polled", "subscribed"])


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def started(tmp_path_factory):
    ports = [free_port(), free_port()]
    async with node_peer("opcua_gateway.mjs", tmp_path_factory.mktemp("pair"), ports=ports) as ask:
        first, second = (f"opc.tcp://127.0.0.1:{port}" for port in ports)
        yield SimpleNamespace(set=ask, port=ports[0], url=first, standby=second)


@pytest_asyncio.fixture(loop_scope="module")
async def pair(started):
    for server in 0, 1:
        await started.set(server=server, level=255, delay=0, running=True, written=0, fresh=1)
    return started


@both_ways
async def test_failure_18_a_heartbeat_that_stops_makes_every_tag_bad(pair, subscribe):
    await pair.set(running=False)
    source = connect(pair.url, subscribe=subscribe, heartbeat={"node": tag("beat").node}, heartbeat_timeout=1)
    seen = record(slot := source.watch(tag("flow")))
    async with running(source):
        await until(lambda: bad(slot, "is the PLC in STOP?"))
        await source.write(tag("out"), 5)
        assert not good_values(seen) and (await pair.set(running=True))["written"] == 5
        await until(lambda: good(slot) and source.up)
        await pair.set(running=False)
        await until(lambda: bad(slot, "is the PLC in STOP?") and not source.up)


@pytest.mark.parametrize("level", [0, 1])
async def test_failure_19_a_server_without_data_is_not_believed(pair, level):
    await pair.set(level=level)
    source, trusting = connect(pair.url), connect(pair.url, min_service_level=0)
    slot, trusted = source.watch(tag("flow")), trusting.watch(tag("flow"))
    await source.probe()
    await trusting.probe()
    assert bad(slot, f"ServiceLevel is {level}") and good(trusted)


@both_ways
async def test_failure_19_the_better_of_a_pair_is_read_and_written(pair, subscribe):
    await pair.set(level=1)
    async with Cable(pair.port) as cable:
        source = connect(cable.url, standby_url=pair.standby, subscribe=subscribe)
        seen = record(slot := source.watch(tag("flow")))
        await source.probe()
        assert good_values(seen) == {2} and source.problem.startswith("primary: the server's ServiceLevel")
        seen.clear()
        async with running(source):
            await until(lambda: seen)
            for level, flow in (1, 2), (200, 1), (150, 2), (255, 1):
                await pair.set(level=level)
                await until(lambda: source.up and slot.reading.value == flow)  # noqa: B023
                await source.write(tag("out"), level)
                assert (await pair.set(server=flow - 1))["written"] == level
            cable.fault = "cut"
            await until(lambda: slot.reading.value == 2)
            await pair.set(server=1, level=0)
            await until(lambda: bad(slot, "standby: the server's ServiceLevel is 0") and not source.up)
            cable.fault = None
            await until(lambda: slot.reading.value == 1)


async def test_failure_24_the_tag_of_a_dead_plc_does_not_spoil_the_others(pair):
    source = connect(pair.url, timeout=2)
    seen, remote = record(source.watch(tag("flow"))), source.watch(tag("remote"))
    async with running(source):
        await until(lambda: good(remote))
        await pair.set(delay=2500)
        await until(lambda: bad(remote, "BadNoCommunication"))
        so_far = len(seen)
        await until(lambda: len(seen) > so_far + 50)  # two minutes' worth, if each waited for the slow tag
        await pair.set(delay=0)
        await until(lambda: good(remote))
        assert not any(each.reason for each in seen)


async def test_failure_25_a_server_that_serves_only_subscribers(pair):
    polled = connect(pair.url)
    slot = polled.watch(tag("lazy"))
    await polled.probe()
    assert bad(slot, "subscribe = true")
    async with Cable(pair.port) as cable:
        source = connect(cable.url, subscribe=True, timeout=1)
        slot, absent = source.watch(tag("lazy")), source.watch(tag("absent"))
        async with running(source):
            first = await until(lambda: good(slot) and slot.reading)
            await until(lambda: slot.reading.time > first.time)  # a steady value stays fresh
            assert bad(absent, "BadNodeIdUnknown")
            cable.fault = "silent"
            await until(lambda: bad(slot, "no reply"))
            await pair.set(fresh=2)
            seen, cable.fault = record(slot), None
            await until(lambda: good(slot))
    assert good_values(seen) == {2}


@both_ways
async def test_failures_20_and_26_limit_bits_text_and_members(pair, subscribe):
    source = connect(pair.url, subscribe=subscribe)
    members = [source.watch(tag("unit", member=each)) for each in ("On", "Loops[1].PV", "Runtime")]
    text, pegged = source.watch(tag("text")), source.watch(tag("pegged"))
    mistakes = {
        None: "name one of its numbers with the key member",
        "Loop[0].PV": "did you mean 'Loops'",
        "Loops[2].PV": "beyond the array of 2",
        "Loops[0].Tag": "'TC1' is not a number",
    }
    refused = [source.watch(tag("unit", member=member)) for member in mistakes]
    await source.probe()
    assert [slot.reading[::2] for slot in (*members, text)] == [(each, "good") for each in (1, 2.25, 9, 12.5)]
    assert (pegged.reading.value, pegged.reading.quality) == (100, Quality.UNCERTAIN)
    for slot, reason in zip(refused, mistakes.values(), strict=True):
        assert bad(slot, reason), slot
