"""node-opcua, which shares no code with asyncua, as the PLC."""

from types import SimpleNamespace

import pytest
import pytest_asyncio

from softgauge_drivers.source import WriteError
from tests.drivers.modbus.device import bad, good, running
from tests.drivers.opcua.plc import Cable, connect, tag
from tests.peers import node_peer
from tests.support import free_port, until

pytestmark = [pytest.mark.slow, pytest.mark.asyncio(loop_scope="module")]
SECURED = {"certificate": "us.der", "private_key": "us.key", "server_certificate": "plc.der"}
LOGIN = {"username": "gauge", "password": {"file": "password"}}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def peer(tmp_path_factory):
    home, port = tmp_path_factory.mktemp("plc"), free_port()
    async with node_peer("opcua_plc.mjs", home, port=port) as ask:
        (home / "plc.der").write_bytes(bytes.fromhex((await ask())["certificate"]))
        (home / "password").write_text("hunter2\n")
        url = f"opc.tcp://127.0.0.1:{port}"
        stranger = connect(url, home, security="sign", **SECURED)
        await stranger.probe()
        await ask(trust=(home / "us.der").read_bytes().hex())
        yield SimpleNamespace(ask=ask, home=home, port=port, url=url, first_answer=stranger.problem)


async def test_a_plc_that_does_not_trust_us_yet_is_explained(peer):
    assert "trust our certificate yet" in peer.first_answer


@pytest.mark.parametrize(
    ("value", "keys"),
    [
        (1, {}),
        (2, LOGIN),
        (3, SECURED | {"security": "sign", "policy": "Aes128_Sha256_RsaOaep"}),
        (4, SECURED | {"security": "sign_and_encrypt", "policy": "Basic256Sha256"}),
        (5, SECURED | LOGIN | {"security": "sign_and_encrypt"}),
    ],
    ids=["plain", "plain with login", "signed", "encrypted", "encrypted with login"],
)
async def test_failure_03_reads_and_typed_writes(peer, value, keys):
    source = connect(peer.url, peer.home, **keys)
    flow, *others = [source.watch(tag(name)) for name in ("FT101", "AI101", "count", "flag")]
    absent = source.watch(tag("absent"))
    async with running(source):
        await until(lambda: source.problem != "not connected yet")
        assert good(flow, *others) and flow.reading.value == 12.5, source.problem
        assert bad(absent, "BadNodeIdUnknown") and abs(source.clock_skew) < 30
        client = source._chosen.session._client
        client._renewed_at = -1e9  # what follows runs across a change of keys
        for name, number in ("AI101", value + 0.25), ("count", -value), ("flag", 1):
            await source.write(tag(name), number)
        await until(lambda: client._renewed_at > 0 and others[1].reading.value == -value)
        with pytest.raises(WriteError, match="does not fit"):
            await source.write(tag("count"), 40000)
    state = await peer.ask()
    assert state["values"] == {"FT101": 12.5, "AI101": value + 0.25, "count": -value, "flag": True}
    assert state["sessions"] == 0


@pytest.mark.parametrize(
    "keys", [{}, LOGIN, SECURED | {"security": "sign_and_encrypt"}], ids=["plain", "login", "encrypted"]
)
async def test_failure_05_a_flapping_link_abandons_no_session(peer, keys):
    before = (await peer.ask())["sessionsMade"]
    async with Cable(peer.port) as cable:
        source = connect(cable.url, peer.home, **keys)
        slot = source.watch(tag("FT101"))
        async with running(source):
            for _ in range(3):
                await until(lambda: good(slot))
                cable.fault = "cut"
                await until(lambda: not good(slot))
                cable.fault = None
            await until(lambda: good(slot))
    state = await peer.ask()
    assert (state["sessionsMade"], state["sessions"]) == (before + 1, 0)


async def test_failure_05_a_full_plc_is_named_and_waited_for(peer):
    first, second = connect(peer.url), connect(peer.url)
    async with running(first):
        await until(lambda: first.up)
        await second.probe()
        assert "BadTooManySessions: it has no session free" in second.problem
    async with running(second):
        await until(lambda: second.up)
