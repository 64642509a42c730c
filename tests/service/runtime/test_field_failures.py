"""Field failures through the whole running service: from a device's socket to each of the publishers."""

import asyncio
import re
from contextlib import asynccontextmanager
from types import SimpleNamespace

import httpx
import pytest
from asyncua import ua

from softgauge.host.clock import Clock
from softgauge.runtime.service import Service
from softgauge.servers.preflight import load_installation
from softgauge.servers.process import published
from softgauge_estimators.readings import Quality
from tests.drivers.modbus.device import Device
from tests.drivers.opcua.plc import Cable, Plc
from tests.service.servers.opcua.support import client_of, read
from tests.support import HTTP_CLIENT, until

PERIOD = 0.1
MODEL = """
from softgauge import Model

model = Model("tank", period=0.1)
inflow = model.input("inflow", "m/s", nominal=1.0)
level = model.state("level", "m", initial=50.0)
model.derivative(level, 50 - level)
model.measure(level, noise=0.5)
model.output("twice", "m/s", 2 * inflow)
"""
CONFIG = """
version = 1
http = {{ listen = "127.0.0.1:0" }}
opcua = {{ listen = "127.0.0.1:0" }}
[sources]
ailing = {{ {ailing}, timeout = 1 }}
sound = {{ protocol = "modbus", url = "{sound}", timeout = 60 }}

[sensors.victim]
model = "tank.py:model"
quality = {{ warm_up = 0.2 }}
signals.inflow = {{ source = "ailing", {tag}, fault_codes = [32767] }}
signals.level = {{ {at} = 0, stale_after = 60 }}
write.twice = {{ {at} = 2 }}
write.quality = {{ {at} = 3 }}

[sensors.bystander]
model = "tank.py:model"
quality = {{ warm_up = 0.2 }}
signals.level = {{ {at} = 0, stale_after = 60 }}
signals.inflow = {{ {at} = 1, stale_after = 60 }}
samples.level = {{ {at} = 4, scale = 0.1, delay = 0 }}
"""
HOLDING = 'table = "holding", type = "int16", address'


class Watch:
    def __init__(self, service, http, opcua, sound):
        self.service, self.http, self.opcua, self.sound = service, http, opcua, sound
        self.steps = {name: [] for name in service.runners}
        for name, runner in service.runners.items():
            runner.listeners.append(lambda step, name=name: self.steps[name].append(step.result))

    async def everywhere(self):
        """The victim's value at each publisher that calls it good."""
        estimate = (await self.http.get("/api/v1/sensors/victim")).json()["estimates"]["twice"]
        value, status = await read(self.opcua, "victim.twice")
        metrics = (await self.http.get("/metrics")).text
        scraped = re.findall(r'_estimate\{sensor="victim".*"twice"\} (.*)', metrics)
        offers = {
            "REST": estimate["quality"] == "good" and estimate["value"],
            "OPC UA": status == "Good" and value,
            "metrics": 'sensor_quality{sensor="victim"} 2' in metrics and float(scraped[0]),
            "PLC": self.sound.holding[3] == Quality.GOOD.code and self.sound.holding[2],
        }
        return {place: value for place, value in offers.items() if value is not False}

    async def good_everywhere(self, value):
        async with asyncio.timeout(60):
            while list((await self.everywhere()).values()) != [value] * 4:  # noqa: ASYNC110
                await asyncio.sleep(0.02)

    async def survives(self, faults, set_inflow):
        """The process moves while each fault lasts, so the value from before it would be a wrong one."""
        victim, clock = self.steps["victim"], self.service.runners["victim"].clock
        await self.good_everywhere(20)
        for inflow, (name, fault) in enumerate(faults.items(), 11):
            async with fault:
                overdue, first = clock() + 3 * PERIOD, len(victim)
                await set_inflow(inflow)
                await until(lambda overdue=overdue: sum(each.time > overdue for each in victim) > 3)
                await until(lambda: self.sound.holding[3] != Quality.GOOD.code)
                assert await self.everywhere() == {}, name
                assert all(each.quality is not Quality.GOOD for each in victim if each.time > overdue), name
            await self.good_everywhere(2 * inflow)
            good = {each.estimates["twice"].value for each in victim[first:] if each.quality is Quality.GOOD}
            assert good <= {2 * inflow - 2, 2 * inflow}, name
        bystander = self.steps["bystander"]
        # It warms up at the start, and again should a busy machine stop the whole process for a second.
        assert {rule for each in bystander for rule in each.rules} <= {"warming_up"}
        assert {each.estimates["twice"].value for each in bystander} == {14}
        assert abs(len(bystander) - len(victim)) < len(victim) / 4


@asynccontextmanager
async def watched(folder, ailing, tag):
    async with Device(holding={0: 50, 1: 7, 2: 0, 3: 0, 4: 0}) as sound:
        (folder / "tank.py").write_text(MODEL)
        at = f'source = "sound", {HOLDING}'
        (folder / "site.toml").write_text(CONFIG.format(ailing=ailing, sound=sound.url, tag=tag, at=at))
        clock = Clock()
        service = Service(load_installation(folder / "site.toml", lambda _: clock), lambda _: clock)
        async with (
            published(service) as places,
            httpx.AsyncClient(base_url=places.http, **HTTP_CLIENT) as http,
            client_of(places.opcua) as opcua,
        ):
            await until(lambda: service.runners["bystander"].view().result.quality is Quality.GOOD)
            yield Watch(service, http, opcua, sound)


@asynccontextmanager
async def changed(owner, name, value):
    usual = getattr(owner, name)
    setattr(owner, name, value)
    yield
    setattr(owner, name, usual)


@pytest.mark.slow
@pytest.mark.parametrize("rtu", [False, True])
async def test_a_failing_modbus_device_spoils_no_value_and_no_other_sensor(tmp_path, rtu):
    def replies(spoil, late=0):
        async def fault(request, frame):
            await asyncio.sleep(late)
            return spoil(frame)

        return changed(device, "fault", fault)

    @asynccontextmanager
    async def switched_off():
        await device.stop()
        yield
        await device.start()

    async def set_inflow(value):
        device.holding[0] = value

    async with Device(rtu, holding={0: 10}) as device:
        faults = {
            "off": switched_off(),
            "silent": replies(lambda frame: None),
            "late": replies(lambda frame: frame, late=1.5),
            "garbage": replies(lambda frame: bytes(range(200, 230))),
            "short": replies(lambda frame: device.frame(1, b"\x03\x00", frame[:2])),
            "fault code": replies(lambda frame: device.frame(1, b"\x03\x02\x7f\xff", frame[:2])),
            "busy": changed(device, "refuse", lambda request: 6),
        }
        source = f'protocol = "modbus", url = "{device.url}"'
        async with watched(tmp_path, source, f"{HOLDING} = 0") as watch:
            await watch.survives(faults, set_inflow)


@pytest.mark.slow
async def test_a_failing_opc_ua_server_spoils_no_value_and_no_other_sensor(tmp_path):
    shown = SimpleNamespace(value=10.0, status=ua.StatusCodes.Good)

    async def set_inflow(value):
        shown.value = float(value)

    async with Plc() as plc, Cable(plc.port) as cable:
        node, tag = await plc.add(0.0)
        plc.set_attribute_value_callback(
            node.nodeid, lambda *_: ua.DataValue(ua.Variant(shown.value), ua.StatusCode(shown.status))
        )
        faults = {
            "cut": changed(cable, "fault", "cut"),
            "silent": changed(cable, "fault", "silent"),
            "garbage": changed(cable, "fault", lambda data: bytes(len(data))),
            "short": changed(cable, "fault", lambda data: data[:20]),
            "bad": changed(shown, "status", ua.StatusCodes.BadSensorFailure),
            "uncertain": changed(shown, "status", ua.StatusCodes.UncertainLastUsableValue),
        }
        source = f'protocol = "opcua", url = "{cable.url}", security = "none"'
        async with watched(tmp_path, source, f'node = "{tag.node}"') as watch:
            await watch.survives(faults, set_inflow)


async def test_a_result_in_a_register_counts_once_though_the_plc_clears_and_restores_it(
    tmp_path, monkeypatch
):
    # Ten periods are a second here. A pause that long must neither lose a result nor hide a repeated one.
    monkeypatch.setattr("softgauge.runtime.analyser._UNSEEN_PERIODS", 60 / PERIOD)
    async with (
        Device(holding={0: 10}) as device,
        watched(tmp_path, f'protocol = "modbus", url = "{device.url}"', f"{HOLDING} = 0") as watch,
    ):
        runner = watch.service.runners["bystander"]
        slot, steps = runner.live.analysers[0].slot, watch.steps["bystander"]
        for raw in (502, 0, 502, 504):
            watch.sound.holding[4] = raw
            await until(lambda raw=raw: slot.reading.value == raw)
            await until(lambda seen=len(steps): len(steps) > seen + 2)  # noqa: B008
        await until(lambda: len(runner.sensor.samples) >= 2)
        samples = (await watch.http.get("/api/v1/sensors/bystander/samples")).json()
    assert [each["value"] for each in samples] == pytest.approx([50.4, 50.2])
