"""node-opcua, which shares no code with asyncua, as a client of our server."""

import pytest
import pytest_asyncio

from softgauge_estimators.readings import Quality
from tests.peers import node_peer
from tests.service.servers.opcua.support import NOON, build, result

pytestmark = [pytest.mark.slow, pytest.mark.asyncio(loop_scope="module")]
LATEST = [1104.9, "Good", NOON + 6]
SEEN = {
    "read": LATEST,
    "notified": LATEST,
    "history": [[1000, "Uncertain", NOON], LATEST],
    "unit": ["mol/m^3", 0x433336],
    "range": [0, 2000],
    "write": "BadNotWritable",
}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def visit(tmp_path_factory):
    async with node_peer("opcua_client.mjs", tmp_path_factory.mktemp("scada")) as ask:
        yield lambda server, mode, policy: ask(url=server.url, securityMode=mode, securityPolicy=policy)


def step_twice(server):
    server.publish("r101", result(1000.0, Quality.UNCERTAIN), NOON)
    server.publish("r101", result(1104.9), NOON + 6)


async def test_plain(visit, tmp_path):
    async with build(tmp_path) as server:
        step_twice(server)
        assert await visit(server, "None", "None") == SEEN


async def test_encrypted_once_its_certificate_is_listed(visit, tmp_path):
    (tmp_path / "clients").mkdir()
    async with build(tmp_path, security="sign_and_encrypt", clients="clients") as server:
        step_twice(server)
        assert "error" in await visit(server, "None", "None")
        assert "BadSecurityChecksFailed" in (await visit(server, "SignAndEncrypt", "Basic256Sha256"))["error"]
        [rejected] = (tmp_path / "state/opcua/rejected").iterdir()
        rejected.rename(tmp_path / "clients/scada.der")
        for policy in "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss":
            assert await visit(server, "SignAndEncrypt", policy) == SEEN
