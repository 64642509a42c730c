import pytest_asyncio

from tests.drivers.opcua.plc import Plc


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plc():
    async with Plc() as server:
        yield server
