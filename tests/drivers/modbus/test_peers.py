"""Against Modbus implementations that are not ours."""

import asyncio
import subprocess
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import pytest

from tests.drivers.modbus.device import bad, connect, good, running, tag
from tests.support import free_port, missing, tool, until


@pytest.fixture(scope="module")
def libmodbus(tmp_path_factory):
    program = tmp_path_factory.mktemp("libmodbus") / "device"
    source = Path(__file__).with_name("libmodbus_device.c")
    if subprocess.run([tool("cc"), source, "-o", program, "-lmodbus"], capture_output=True).returncode:
        missing("libmodbus-dev")
    return program


@contextmanager
def process(*arguments):
    with subprocess.Popen([str(argument) for argument in arguments]) as child:
        try:
            yield child
        finally:
            child.terminate()


async def exercise(source):
    tags = [tag(0, "int16", "input"), tag(1, "int16", "input"), tag(5, table="discrete")]
    tags += [tag(2, table="coil"), tag(0, "float32"), tag(2, "int64", byte_order="CDAB")]
    slots, beyond = [source.watch(each) for each in tags], source.watch(tag(2, "int16", "input"))
    async with running(source, interval=0.05):
        await until(lambda: good(*slots) and source.up)
        for target, value in zip(tags[3:], (1, -2.5, -(2**40)), strict=True):
            await source.write(target, value)
        await until(lambda: [slot.reading.value for slot in slots] == [13824, -691, 1, 1, -2.5, -(2**40)])
        assert bad(beyond, "no such address")


async def test_a_libmodbus_device_over_tcp(libmodbus):
    port = free_port()
    with process(libmodbus, "tcp", port):
        await exercise(connect(f"tcp://127.0.0.1:{port}", timeout=10))
        reading = [tool("mbpoll"), "-1", "-0", "-o", "10", "-p", str(port), "-r", "0", "-t", "4:float", "-B"]
        shown = await asyncio.to_thread(subprocess.check_output, [*reading, "127.0.0.1"], text=True)
    assert "-2.5" in shown


@asynccontextmanager
async def serial_device(libmodbus, folder):
    ours, theirs = folder / "ours", folder / "theirs"
    with process(tool("socat"), f"pty,raw,echo=0,link={ours}", f"pty,raw,echo=0,link={theirs}"):
        await until(lambda: ours.exists() and theirs.exists())
        with process(libmodbus, "rtu", theirs):
            yield


async def test_a_libmodbus_device_over_a_serial_pair(libmodbus, tmp_path):
    async with serial_device(libmodbus, tmp_path):
        await exercise(connect(f"rtu://{tmp_path}/ours?baudrate=19200", timeout=2))


async def test_a_serial_adapter_is_pulled_out_and_plugged_in_again(libmodbus, tmp_path):
    source, rival = (connect(f"rtu://{tmp_path}/ours", timeout=0.3) for _ in range(2))
    slot = source.watch(tag(0, table="input"))
    async with running(source):
        for _ in range(2):
            async with serial_device(libmodbus, tmp_path):
                await until(lambda: slot.reading.value == 13824)
                await rival.probe()
                assert "has the port open" in rival.problem
            await until(lambda: bad(slot, "cannot connect"))
