import shutil
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import pytest_asyncio
from asyncua import Client, ua
from asyncua.ua import uaerrors

from softgauge_drivers.opcua import certificates
from softgauge_drivers.opcua.compat import channel
from tests.drivers.opcua.plc import identity
from tests.service.servers.opcua.support import NOON, build, client_of, node, read, result, secure
from tests.support import free_port

pytestmark = pytest.mark.asyncio(loop_scope="module")
SECURED = {"security": "sign_and_encrypt", "clients": "clients"}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "clients").mkdir()
    identity(folder, "scada"), identity(folder, "stranger")
    identity(folder, "old", now=datetime.now(UTC) - timedelta(4000))
    for name in "scada", "old":
        shutil.copy(folder / f"{name}.der", folder / "clients")
    async with build(folder, **SECURED) as server:
        server.publish("r101", result(5.0), NOON)
        yield SimpleNamespace(folder=folder, url=server.url, server=server)


async def secure_client(site, name, **options):
    return await secure(client_of(site.url), site.folder, name, site.folder / "state", **options)


async def test_a_listed_client_reads(site):
    async with await secure_client(site, "scada") as client:
        assert await read(client, "r101.c_a") == (5.0, "Good")


async def test_a_plain_connection_is_refused_even_if_it_ignores_the_endpoint_list(site, monkeypatch):
    endpoints = await client_of(site.url).connect_and_get_server_endpoints()
    assert {each.SecurityMode for each in endpoints} == {ua.MessageSecurityMode.SignAndEncrypt}
    monkeypatch.setattr(Client, "find_endpoint", staticmethod(lambda found, *_: found[0]))
    with pytest.raises(uaerrors.BadSecurityModeRejected):
        await client_of(site.url).connect()


async def test_a_plain_connection_cannot_continue_a_secured_session(site):
    async with await secure_client(site, "scada") as client:
        plain = client_of(site.url)
        await plain.connect_sessionless()
        plain.uaclient.session.restore_authentication_token(client.uaclient.session.authentication_token)
        for attempt in plain.activate_session, node(plain, "r101.c_a").read_value:
            with pytest.raises(uaerrors.BadSecurityModeRejected):
                await attempt()
        await plain.disconnect_sessionless()


async def test_a_weaker_mode_or_a_listed_certificate_without_its_key_is_refused(site):
    for options in {"mode": ua.MessageSecurityMode.Sign}, {"key": "stranger"}:
        with pytest.raises(ConnectionError):
            await (await secure_client(site, "scada", **options)).connect()


async def test_an_unknown_certificate_is_refused_logged_once_and_can_be_listed_without_a_restart(
    site, caplog
):
    for _ in range(2):
        with pytest.raises(uaerrors.BadSecurityChecksFailed):
            await (await secure_client(site, "stranger")).connect()
    assert caplog.text.count("refused the unknown certificate") == 1
    copies, presented = (site.folder / "state/opcua/rejected").iterdir(), site.folder / "stranger.der"
    [rejected] = (each for each in copies if each.read_bytes() == presented.read_bytes())
    listed = rejected.rename(site.folder / "clients" / rejected.name)
    async with await secure_client(site, "stranger") as client:
        assert await read(client, "r101.c_a") == (5.0, "Good")
        listed.unlink()
        await client.open_secure_channel(renew=True)
        with pytest.raises(uaerrors.BadSecurityChecksFailed):
            await read(client, "r101.c_a")


async def test_a_client_taken_off_the_list_is_refused_although_it_never_renews(site, monkeypatch):
    identity(site.folder, "leaver")
    listed = site.folder / "clients/leaver.der"
    shutil.copy(site.folder / "leaver.der", listed)
    async with await secure_client(site, "leaver") as leaver, await secure_client(site, "scada") as stayer:
        assert await read(leaver, "r101.c_a") == (5.0, "Good")
        listed.unlink()
        monkeypatch.setattr(channel, "monotonic", lambda: time.monotonic() + 61)
        with pytest.raises(uaerrors.BadSecurityChecksFailed):
            await read(leaver, "r101.c_a")
        assert await read(stayer, "r101.c_a") == (5.0, "Good")


async def test_an_expired_certificate_is_refused_although_listed(site):
    with pytest.raises(uaerrors.BadSecurityChecksFailed):
        await (await secure_client(site, "old")).connect()


@pytest.mark.parametrize("password", ["admin", "anything", ""])
async def test_admin_is_refused_with_any_password(site, tmp_path, password):
    async with build(tmp_path) as open_server:
        for client in await secure_client(site, "scada"), client_of(open_server.url):
            client.set_user("admin")
            client.set_password(password)
            with pytest.raises(uaerrors.BadIdentityTokenRejected):
                await client.connect()


async def test_any_write_is_refused(site):
    async with await secure_client(site, "scada") as client:
        c_a = node(client, "r101.c_a")
        writable_by_default = client.get_node(ua.ObjectIds.Server_ServerDiagnostics_EnabledFlag)
        for attempt in c_a.write_value(1.0), c_a.set_writable(), writable_by_default.write_value(True):
            with pytest.raises(uaerrors.BadNotWritable):
                await attempt
        for attempt in c_a.delete(), client.nodes.objects.add_variable(2, "new", 1.0):
            with pytest.raises(uaerrors.BadUserAccessDenied):
                await attempt
        with pytest.raises(uaerrors.BadServiceUnsupported):
            await client.uaclient.register_server(ua.RegisteredServer())
        assert await read(client, "r101.c_a") == (5.0, "Good")


async def test_failure_06_the_outer_address_is_advertised_in_a_lasting_certificate(tmp_path, caplog):
    (tmp_path / "clients").mkdir()
    listen, shown = f"127.0.0.1:{free_port()}", []
    for advertise in "gauge.example:14840", "renamed.example:14840":
        async with build(tmp_path, listen=listen, advertise=advertise, **SECURED) as server:
            endpoints = await client_of(f"opc.tcp://{listen}").connect_and_get_server_endpoints()
        assert {each.EndpointUrl for each in endpoints} == {f"opc.tcp://{advertise}"}
        shown.append(certificates.leading_certificate(endpoints[0].ServerCertificate))
    assert shown[0] == shown[1] and certificates.names_host(shown[0], "gauge.example")
    assert "does not name the host of renamed.example" in caplog.text
    assert server.certificate_expiry == shown[0].not_valid_after_utc.timestamp()
    assert (tmp_path / "state/opcua/server.key").stat().st_mode & 0o777 == 0o600


async def test_a_given_certificate_is_used_in_place_of_our_own(site, tmp_path):
    given = identity(tmp_path, "given")
    keys = {
        "security": "sign",
        "clients": "given.der",
        "certificate": "given.der",
        "private_key": "given.key",
    }
    async with build(tmp_path, **keys) as server:
        endpoints = await client_of(server.url).connect_and_get_server_endpoints()
    assert {each.SecurityMode.name for each in endpoints} == {"Sign", "SignAndEncrypt"}
    assert certificates.leading_certificate(endpoints[0].ServerCertificate) == given.certificate
    assert endpoints[0].Server.ApplicationUri == "urn:test:given" and not (tmp_path / "state").exists()
