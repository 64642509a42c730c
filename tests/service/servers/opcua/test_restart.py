"""Clients that reconnect by themselves after a restart each get their own tags again, and no others."""

import asyncio
import random
from contextlib import AsyncExitStack

import pytest
from asyncua import Client

from softgauge.servers.opcua.access import AllowList
from tests.drivers.opcua.plc import Cable, identity
from tests.peers import node_peer
from tests.service.servers.opcua.support import NOON, Notifications, build, node, result, secure
from tests.support import free_port, until

SENSORS = ["r0", "r1", "r2"]
both_modes = pytest.mark.parametrize("secured", [False, True], ids=["plain", "encrypted"])


def server_in_run(run, folder, port, secured):
    """The tens of a value name the run, and the units its sensor."""
    (folder / "clients").mkdir(exist_ok=True)
    keys = {"security": "sign_and_encrypt", "clients": "clients"} if secured else {}
    server = build(folder, SENSORS, listen=f"127.0.0.1:{port}", **keys)
    for number, sensor in enumerate(SENSORS):
        server.publish(sensor, result(10.0 * run + number), NOON + run)
    return server


@pytest.mark.slow
@both_modes
async def test_failure_15_clients_come_back_in_any_order(tmp_path, secured):
    port, order = free_port(), random.Random(15)
    seen = [Notifications() for _ in SENSORS]
    async with AsyncExitStack() as stack:
        cables = [await stack.enter_async_context(Cable(port)) for _ in SENSORS]
        server = await stack.enter_async_context(server_in_run(0, tmp_path, port, secured))
        for sensor, cable, handler in zip(SENSORS, cables, seen, strict=True):
            client = Client(cable.url, timeout=20, watchdog_intervall=20, auto_reconnect=True)
            if secured:
                identity(tmp_path / "clients", sensor)
                await secure(client, tmp_path / "clients", sensor, tmp_path / "state")
            await stack.enter_async_context(client)
            await (await client.create_subscription(50, handler)).subscribe_data_change(
                node(client, f"{sensor}.c_a")
            )
        await until(lambda: all(seen))
        for run, returning in enumerate([[2, 1, 0], order.sample(range(3), 3)], 1):
            await server.stop()
            for cable in cables:
                cable.fault = "cut"
            server = server_in_run(run, tmp_path, port, secured)
            await server.start()
            for number in returning:
                cables[number].fault = None
                await until(lambda: (10.0 * run + number, "Good") in seen[number])  # noqa: B023
    await server.stop()
    for number, values in enumerate(seen):
        assert {value for value, status in values if status == "Good"} == {number, 10 + number, 20 + number}


@pytest.mark.slow
@both_modes
async def test_failure_16_node_opcua_subscribers_get_their_data_again(tmp_path, monkeypatch, secured):
    monkeypatch.setattr(AllowList, "admits", lambda _, certificate: bool(certificate))
    port = free_port()
    async with node_peer("opcua_subscriber.mjs", tmp_path) as ask:
        for run in range(3):
            async with server_in_run(run, tmp_path, port, secured) as server:
                for sensor, delay in zip(SENSORS, (900, 500, 100), strict=True) if run == 0 else ():
                    node_id = f"ns=2;s={sensor}.c_a"
                    answer = await ask(
                        url=server.url, name=sensor, nodeId=node_id, secured=secured, delay=delay
                    )
                    assert "error" not in answer
                async with asyncio.timeout(90):
                    while any(len(set(each)) <= run for each in (await ask())["received"].values()):  # noqa: ASYNC110
                        await asyncio.sleep(0.1)
        state = await ask()
    assert [set(state["received"][sensor]) for sensor in SENSORS] == [{n, 10 + n, 20 + n} for n in range(3)]
    assert state["requests"] < 1000
