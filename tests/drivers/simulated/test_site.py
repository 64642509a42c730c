import asyncio
import re
import socket
import subprocess
import time
from pathlib import Path

import pytest
from asyncua import Client, ua

from softgauge_drivers.conditioning import Conditioner, Conditioning
from softgauge_drivers.opcua import OpcUaSource
from softgauge_drivers.opcua.settings import OpcUaSettings, OpcUaTag
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.site import serve
from softgauge_drivers.source import WriteError
from softgauge_estimators.errors import OperationError
from softgauge_estimators.readings import Quality
from tests.drivers.modbus.device import bad, connect, good, running, tag
from tests.support import tool, until


def serving(speed=1e-3):
    return serve([SimulatedPlant("cstr", "steady", speed=speed)], modbus_port=0, opcua_port=0)


def node(name):
    return OpcUaTag(node=f"nsu=urn:softgauge:plant;s=cstr.{name}")


def clients(site):
    settings = OpcUaSettings(protocol="opcua", url=site.opcua_url, security="none", timeout=30)
    return connect(site.modbus_url, timeout=30), OpcUaSource("dcs", settings, Path(), time.monotonic)


async def test_mbpoll_reads_the_card_counts():
    async with serving() as site:
        port = site.modbus_url.rpartition(":")[2]
        command = [
            tool("mbpoll"),
            "-1",
            "-0",
            "-o",
            "10",
            "-p",
            port,
            "-t",
            "3",
            "-r",
            "0",
            "-c",
            "2",
            "127.0.0.1",
        ]
        shown = await asyncio.to_thread(subprocess.check_output, command, text=True)
    (plant,) = site.plants
    low, high = plant.model.measurements["temperature"].span
    expected = [
        27648 * (plant.signal(name) - low) / (high - low) for name in ("temperature", "jacket_temperature")
    ]
    assert [int(count) for count in re.findall(r"\]:\s+(\d+)", shown)] == pytest.approx(expected, abs=0.5)


async def test_broken_wires_and_a_cut_link_show_over_both_protocols():
    async with serving() as site:
        (plant,), (plc, dcs) = site.plants, clients(site)
        counts, flow = plc.watch(tag(0, "int16", "input")), dcs.watch(node("feed_flow"))
        card = Conditioner(Conditioning(card="siemens-4-20mA", range=(0, 1)), "K")
        async with running(plc, dcs):
            await until(lambda: good(counts, flow))
            assert flow.reading.value == pytest.approx(3600 * plant.signal("feed_flow"))
            plant.break_wire("temperature")
            plant.break_wire("feed_flow")
            await until(lambda: card(counts.reading).quality is Quality.BAD and bad(flow, "SensorFailure"))
            plant.break_wire("feed_flow", False)
            plant.cut_link()
            await until(lambda: not plc.up and bad(flow, "NoCommunication"))
            with pytest.raises(WriteError):
                await dcs.write(node("remote.c_a.value"), 1)
            plant.cut_link(False)
            await until(lambda: good(counts, flow))


async def test_the_running_plc_takes_an_input_by_write_back_until_the_heartbeat_stops():
    async with serving(speed=120) as site:
        (plant,), (plc, dcs) = site.plants, clients(site)
        own, beat = plant.truth()["feed_flow"], 0
        async with running(plc, dcs):
            await until(lambda: plc.up and dcs.up)
            await plc.write(tag(4, "float32"), 2**-9)
            await dcs.write(node("remote.feed_flow.quality"), 2)
            while plant.truth()["feed_flow"] != 2**-9:
                await plc.write(tag(7, "int16"), beat := beat % 100 + 1)
            await until(lambda: plant.truth()["feed_flow"] == own)


async def test_only_the_write_back_tags_can_be_written():
    async with serving() as site, Client(site.opcua_url, timeout=30) as client:
        index = await client.get_namespace_index("urn:softgauge:plant")
        with pytest.raises(ua.UaStatusCodeError):
            await client.get_node(ua.NodeId("cstr.feed_flow", index)).write_value(1.0)
        admin = Client(site.opcua_url, timeout=30)
        admin.set_user("admin")
        admin.set_password("anything")
        with pytest.raises(ua.UaError):
            await admin.connect()


@pytest.mark.parametrize(("taken", "other"), [("modbus_port", "opcua_port"), ("opcua_port", "modbus_port")])
async def test_a_port_in_use_is_one_line(taken, other):
    with socket.create_server(("127.0.0.1", 0)) as occupant:
        port = occupant.getsockname()[1]
        with pytest.raises(
            OperationError, match=f"^the simulated .* 127.0.0.1:{port}: Address already in use$"
        ):
            async with serve([SimulatedPlant("cstr")], **{taken: port, other: 0}):
                pass


async def test_the_servers_do_not_outlive_a_plant_that_crashes():
    with pytest.raises(ZeroDivisionError):
        async with serving(speed=600) as site:
            site.plants[0].on_change.append(lambda: 1 / 0)
            await asyncio.sleep(60)
