import asyncio
import json
import socket

import pytest

from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.site import serve
from tests.drivers.modbus.device import Device
from tests.support import free_port

CONFIG = """
version = 1
[sources.plc]
protocol = "modbus"
url = "{url}"
timeout = 60
[sensors.r101]
model = "cstr"
[sensors.r101.signals]
feed_temperature = {{ value = "22 degC" }}
coolant_temperature = {{ value = 278 }}
temperature = {{ {at} = 0, type = "int16", card = "siemens-4-20mA", range = [0, 150], unit = "degC" }}
jacket_temperature = {{ {at} = 1, type = "int16", scale = 0.1, unit = "degC" }}
feed_flow = {{ {at} = 2, type = "float32", unit = "m3/h" }}
coolant_flow = {{ {at} = 4, type = "int16", unit = "m3/h" }}
[sensors.r101.write]
c_a = {{ {at} = 5, type = "float32" }}
"""
HEALTHY = {0: 6912, 1: 95, 2: 0x4118, 3: 0, 4: 20, 5: 0x7FC0, 6: 0}


@pytest.fixture
def check(softgauge, tmp_path):
    async def run(url, *flags, edit=lambda text: text):
        path = tmp_path / "site.toml"
        path.write_text(edit(CONFIG.format(url=url, at='source = "plc", table = "holding", address')))
        return await asyncio.to_thread(softgauge, "check", path, *flags)

    return run


async def test_without_connect_nothing_is_opened(check, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        servers = "".join(
            f'[{name}]\nlisten = "127.0.0.1:{taken.getsockname()[1]}"\n'
            for name, taken in (("http", one), ("opcua", other))
        )
        async with Device() as device:
            outcome = await check(device.url, edit=lambda text: text + servers)
    assert outcome.code == 0 and "is in order" in outcome.out and "no quality or heartbeat tag" in outcome.out
    assert device.connections == 0 and [path.name for path in tmp_path.iterdir()] == ["site.toml"]


@pytest.mark.parametrize(
    ("http", "opcua", "refused"),
    [
        ("127.0.0.1:9000", "127.0.0.1:9000", True),
        ("localhost:9000", "127.0.0.1:9000", True),
        ("0.0.0.0:9000", "127.0.0.1:9000", True),
        ("127.0.0.2:9000", "127.0.0.1:9000", False),
        ("[::]:9000", "127.0.0.1:9000", False),
        ("127.0.0.1:0", "127.0.0.1:0", False),
    ],
)
async def test_the_two_servers_cannot_share_a_port(check, http, opcua, refused):
    servers = f'[http]\nlisten = "{http}"\nallow_insecure = true\n[opcua]\nlisten = "{opcua}"\n'
    outcome = await check("tcp://127.0.0.1:5020", edit=lambda text: text + servers)
    assert (outcome.code, "is the port of http.listen" in outcome.err) == (2 if refused else 0, refused)


@pytest.mark.parametrize("folder", ["site.toml", "site.toml/state"])
async def test_a_state_folder_that_is_a_file_is_refused(check, folder):
    outcome = await check(
        "tcp://127.0.0.1:5020", edit=lambda text: f'{text}[storage]\nstate_dir = "{folder}"\n'
    )
    assert outcome.code == 2 and "storage.state_dir: " in outcome.err and "site.toml is a file" in outcome.err


@pytest.mark.parametrize("limits", ["", ", limits = [1, 149]"])
async def test_a_range_without_its_unit_is_pointed_out(check, limits):
    assert "is unit right" not in (await check("tcp://127.0.0.1:5020")).out
    outcome = await check(
        "tcp://127.0.0.1:5020", edit=lambda text: text.replace('150], unit = "degC"', f"150]{limits}")
    )
    assert "temperature: 0 to 150 K is outside the model's bounds; is unit right?" in outcome.out


async def test_every_mistake_in_the_file_is_listed_at_once(check):
    def spoil(text):
        return text.replace("siemens", "simens").replace("scale", "scael").replace("c_a =", "c_b =")

    outcome = await check("127.0.0.1:502", "--json", edit=spoil)
    report = json.loads(outcome.out)
    assert outcome.code == 2 and not report["ok"]
    for word in ("simens", "scael", "sources.plc.url"):
        assert word in outcome.err and any(word in line for line in report["problems"])


async def test_connect_shows_words_current_value_and_quality_and_writes_nothing(check):
    async with Device(holding=HEALTHY) as device:
        outcome = await check(device.url, "--connect")
    assert outcome.code == 0
    lines = [" ".join(line.split()) for line in outcome.out.splitlines()]
    assert "temperature plc device 1 holding 0 6912 (1B00) 8.00 mA 37.5 degC good" in lines
    assert "feed_temperature constant - - - 295.15 K good" in lines
    assert {request.function for request in device.requests} == {3}


async def test_connect_lists_every_bad_tag_and_all_byte_orders_of_an_absurd_float(check):
    async with Device(holding={0: 2**16 - 1000, 1: 9999, 2: 0, 3: 0x4118}) as device:
        outcome = await check(device.url, "--connect", "--json")
    report = json.loads(outcome.out)
    problems = dict(line.removeprefix("sensors.r101.").split(": ", 1) for line in report["problems"])
    assert outcome.code == 1 and len(problems) == 5
    assert "broken loop" in problems["signals.temperature"]
    assert "outside its limits" in problems["signals.jacket_temperature"]
    assert "looks absurd" in problems["signals.feed_flow"] and "CDAB 9.5" in problems["signals.feed_flow"]
    assert (
        "no such address" in problems["signals.coolant_flow"] and "no such address" in problems["write.c_a"]
    )
    (broken,) = (tag for tag in report["tags"] if tag["name"] == "signals.temperature")
    assert (broken["raw"], broken["electrical"], broken["value"]) == (
        -1000,
        pytest.approx(3.42, abs=0.01),
        None,
    )


async def test_a_source_that_is_off_is_one_problem(check):
    outcome = await check(f"tcp://127.0.0.1:{free_port()}", "--connect")
    assert outcome.code == 1 and "a problem:\n  sources.plc: cannot connect" in outcome.err


async def test_opc_ua_nodes_that_are_missing_or_read_only(check):
    async with (
        serve([SimulatedPlant("cstr")], modbus_port=0, opcua_port=0) as site,
        Device(holding=HEALTHY) as plc,
    ):
        more = f"""
            k0 = {{ source = "dcs", node = "nsu=urn:softgauge:plant;s=cstr.feed_flow" }}
            ua = {{ source = "dcs", node = "nsu=urn:softgauge:plant;s=nothing" }}
            quality = {{ source = "dcs", node = "nsu=urn:softgauge:plant;s=cstr.remote.c_a.quality" }}
            [sources.dcs]
            protocol = "opcua"
            url = "{site.opcua_url}"
            security = "none"
            timeout = 60
        """
        outcome = await check(plc.url, "--connect", "--json", edit=lambda text: text + more)
    read_only, absent = json.loads(outcome.out)["problems"]
    assert read_only == "sensors.r101.write.k0: this login may not write it"
    assert absent.startswith("sensors.r101.write.ua: ")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("address = 4,", "address = 1,", "holding 1 is also the tag of signals.jacket_temperature"),
        ("address = 5,", "address = 0,", "write.c_a: device 1 holding 0 is also the tag of signals.temp"),
        ('5, type = "float32"', '5, type = "int16", unit = "mol/L"', "write.c_a: the tag holds whole"),
        ("value = 278", "value = 450", "coolant_temperature: outside the model's usual range"),
    ],
)
async def test_what_would_give_a_wrong_value_unnoticed_is_warned_of(check, old, new, words):
    url = f"tcp://127.0.0.1:{free_port()}"
    assert words not in (await check(url)).out
    outcome = await check(url, edit=lambda text: text.replace(old, new))
    assert outcome.code == 0 and words in outcome.out


async def test_a_period_too_short_for_the_loop_is_refused(check):
    outcome = await check(
        f"tcp://127.0.0.1:{free_port()}", edit=lambda text: text.replace('"cstr"', '"cstr"\nperiod = "1 us"')
    )
    assert outcome.code == 2 and "sensors.r101.period: must be at least" in outcome.err


def test_a_plain_bar_for_a_model_in_barg_is_pointed_out(softgauge, tmp_path):
    (tmp_path / "drum.py").write_text(
        'from softgauge import Model\nmodel = Model("drum")\n'
        'steam = model.input("steam", "barg", nominal=2)\ndrum = model.state("drum", "barg", initial=2)\n'
        "model.derivative(drum, (steam - drum) / 10)\nmodel.measure(drum, noise=0.01)\n"
    )
    (tmp_path / "site.toml").write_text(
        'version = 1\n[sources.plc]\nprotocol = "modbus"\nurl = "tcp://127.0.0.1:5020"\n'
        '[sensors.d]\nmodel = "drum.py:model"\n[sensors.d.signals]\n'
        'steam = { source = "plc", table = "input", address = 0, type = "int16", unit = "bar" }\n'
        'drum = { source = "plc", table = "input", address = 1, type = "int16" }\n'
    )
    out = softgauge("check", tmp_path / "site.toml").out
    assert "signals.steam: bar counts as absolute" in out and "signals.drum" not in out
