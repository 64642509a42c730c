import logging
import shutil
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from softgauge_drivers.opcua.certificates import Identity, fingerprint
from softgauge_estimators.errors import InputError
from tests.drivers.modbus.device import good, running
from tests.drivers.opcua.plc import Cable, Plc, connect, identity, tag
from tests.service.servers.opcua.support import build
from tests.support import until

pytestmark = pytest.mark.asyncio(loop_scope="module")
OURS = {"security": "sign_and_encrypt", "certificate": "us.der", "private_key": "us.key"}
PINNED = OURS | {"server_certificate": "plc.der"}
LOGIN = {"username": "gauge", "password": {"env": "PLC_PASSWORD"}}
POLICY_URI = "http://opcfoundation.org/UA/SecurityPolicy#"


class Users:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.last = username, certificate
        return User(UserRole.User) if username is None or password == "hunter2" else None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The PLC's certificate, for the name localhost, is issued by an authority."""
    folder = tmp_path_factory.mktemp("certificates")
    key, plc_key = cert_gen.generate_private_key(), cert_gen.generate_private_key()
    authority = cert_gen.generate_self_signed_app_certificate(key, "Plant CA", {}, [x509.DNSName("ca")], [])
    names = [x509.UniformResourceIdentifier("urn:freeopcua:python:server"), x509.DNSName("localhost")]
    request = cert_gen.generate_app_certificate_signing_request(
        plc_key, "plc", {}, names, [ExtendedKeyUsageOID.SERVER_AUTH]
    )
    issued = cert_gen.sign_certificate_request(request, authority, key)
    Identity(issued, plc_key).save(folder / "plc.der", folder / "plc.key")
    Identity(authority, key).save(folder / "authorities/ca.pem", folder / "ca.key")
    now = datetime.now(UTC)
    entry = x509.RevokedCertificateBuilder(issued.serial_number, now).build()
    revoked = x509.CertificateRevocationListBuilder(authority.subject, now, now + timedelta(1), [], [entry])
    shutil.copytree(folder / "authorities", folder / "revoking")
    (folder / "revoking/ca.crl").write_bytes(revoked.sign(key, hashes.SHA256()).public_bytes(Encoding.DER))
    identity(folder, "us"), identity(folder, "stranger"), identity(folder, "old", now=now - timedelta(4000))
    return folder


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def secured(folder):
    server = Plc(users=Users())
    server.set_security_policy([kind for kind in ua.SecurityPolicyType if "Sha256" in kind.name])
    await server.load_certificate(folder / "plc.der")
    await server.load_private_key(folder / "plc.key", format="pem")
    async with server:
        await server.add(4.0, name="secret_flow")
        yield server


async def probe(url, folder, **keys):
    source = connect(url, folder, **keys)
    slot = source.watch(tag("secret_flow"))
    await source.probe()
    assert good(slot) == source.up
    return source


@pytest.mark.parametrize("security", ["sign", "sign_and_encrypt"])
@pytest.mark.parametrize("policy", [None, "Basic256Sha256", "Aes128_Sha256_RsaOaep"])
async def test_a_pinned_server_is_read_in_each_mode(secured, folder, security, policy):
    async with Cable(secured.port) as cable:
        source = await probe(cable.url, folder, **PINNED | {"security": security, "policy": policy})
    assert source.up, source.problem
    assert (b"secret_flow" in cable.heard) == (security == "sign")
    assert source._chosen.session._client.security_policy.URI.endswith(policy or "Aes256_Sha256_RsaPss")
    assert source.certificate_expiry == secured.iserver.certificate.not_valid_after_utc.timestamp()


async def test_another_certificate_than_the_pinned_one_is_refused_by_fingerprint(secured, folder):
    source = await probe(secured.url, folder, **OURS, server_certificate="stranger.der")
    assert f"{fingerprint(secured.iserver.certificate)}) is not the one in" in source.problem


@pytest.mark.parametrize(
    ("host", "trusted", "problem"),
    [
        ("localhost", "authorities", None),
        ("127.0.0.1", "authorities", "is not issued for 127.0.0.1"),
        ("localhost", "revoking", "is revoked"),
        ("localhost", "stranger.der", "is not issued by an authority in trusted"),
    ],
)
async def test_an_authority_vouches_for_a_server(secured, folder, host, trusted, problem):
    source = await probe(f"opc.tcp://{host}:{secured.port}", folder, **OURS, trusted=trusted)
    assert source.problem.endswith(problem) if problem else source.up, source.problem


async def test_a_mode_that_is_not_offered_is_never_swapped_for_another(secured, plc, folder):
    assert "it offers sign (Aes128" in (await probe(secured.url, folder)).problem
    assert (await probe(plc.url, folder, **PINNED)).problem.endswith("it offers none (None)")


async def test_a_password_shows_nowhere_and_can_be_corrected(secured, folder, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("PLC_PASSWORD", "hunter1")
    async with Cable(secured.port) as cable:
        source = connect(cable.url, folder, **PINNED | LOGIN | {"security": "sign"})
        async with running(source):
            problem = await until(lambda: "does not accept this login" in source.problem and source.problem)
            monkeypatch.setenv("PLC_PASSWORD", "hunter2")
            await until(lambda: source.up)
    assert secured.iserver.user_manager.last[0] == "gauge"
    assert "hunter" not in f"{caplog.text} {problem} {vars(source)} {cable.heard}"


async def test_a_password_travels_readable_only_by_consent(plc, folder, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "hunter2")
    await plc.add(4.0, name="secret_flow")
    async with Cable(plc.port) as cable:
        assert "would travel unencrypted" in (await probe(cable.url, folder, **LOGIN)).problem
        assert b"hunter2" not in cable.heard and not plc.sessions
        assert (await probe(cable.url, folder, **LOGIN, allow_insecure=True)).up


async def test_a_user_logs_in_by_certificate(secured, folder):
    login = {"user_certificate": "stranger.der", "user_private_key": "stranger.key"}
    assert (await probe(secured.url, folder, **PINNED | login)).up
    assert secured.iserver.user_manager.last == (None, (folder / "stranger.der").read_bytes())


async def test_our_certificate_is_made_once_with_a_private_key(secured, folder, tmp_path):
    keys = PINNED | {"server_certificate": str(folder / "plc.der")}
    connect(secured.url, tmp_path, **keys)
    assert not list(tmp_path.iterdir())
    assert (await probe(secured.url, tmp_path, **keys)).up
    first = (tmp_path / "us.der").read_bytes()
    assert (await probe(secured.url, tmp_path, **keys)).up
    assert (tmp_path / "us.der").read_bytes() == first
    assert (tmp_path / "us.key").stat().st_mode & 0o777 == 0o600


async def test_an_expired_certificate_is_named(secured, folder):
    source = await probe(secured.url, folder, **PINNED | {"certificate": "old.der", "private_key": "old.key"})
    assert "expired on" in source.problem
    assert source.certificate_expiry < datetime.now(UTC).timestamp()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"private_key": "stranger.key"}, "is not the key of"),
        ({"private_key": "gone.key"}, "cannot read"),
        ({"private_key": "us.der"}, "is not a private key"),
        ({"server_certificate": "us.key"}, "server_certificate: .* is not a certificate"),
    ],
)
async def test_wrong_files_are_found_before_connecting(folder, keys, message):
    with pytest.raises(InputError, match=message):
        connect("opc.tcp://plc", folder, **PINNED | keys)


def issued(name, issuer, *, is_authority):
    """An identity that `issuer` vouches for; without one, a root."""
    template = Identity.create(f"urn:test:{name}", ["127.0.0.1"])
    own, signer = template.certificate, issuer or template
    builder = x509.CertificateBuilder(
        signer.certificate.subject,
        own.subject,
        own.public_key(),
        x509.random_serial_number(),
        own.not_valid_before_utc.replace(tzinfo=None),
        own.not_valid_after_utc.replace(tzinfo=None),
    ).add_extension(x509.BasicConstraints(is_authority, None), True)
    for kind in x509.SubjectAlternativeName, x509.KeyUsage:
        builder = builder.add_extension(own.extensions.get_extension_for_class(kind).value, False)
    return Identity(builder.sign(signer.key, hashes.SHA256()), template.key)


@pytest.mark.parametrize("is_authority", [True, False])
async def test_failure_27_a_root_vouches_through_the_intermediate_that_the_server_sends(
    tmp_path, is_authority
):
    root = issued("root", None, is_authority=True)
    middle = issued("middle", root, is_authority=is_authority)
    root.save(tmp_path / "roots/root.der", tmp_path / "root.key")
    for name in "plc", "us":
        issued(name, middle, is_authority=False).save(tmp_path / f"{name}.der", tmp_path / f"{name}.key")
        with (tmp_path / f"{name}.der").open("ab") as file:
            file.write(middle.certificate.public_bytes(Encoding.DER))
    keys = {"security": "sign", "clients": "us.der", "certificate": "plc.der", "private_key": "plc.key"}
    async with build(tmp_path, **keys) as server:
        source = connect(server.url, tmp_path, **OURS, trusted="roots")
        await source.probe()
    assert source.up if is_authority else "not issued by an authority" in source.problem, source.problem


async def test_the_best_offer_is_taken_although_worse_ones_come_first(secured, folder, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "hunter2")
    good_one = next(each for each in secured.iserver.endpoints if each.SecurityMode.name == "Sign")
    logins = [
        ua.UserTokenPolicy(name, ua.UserTokenType.UserName, SecurityPolicyUri=f"{POLICY_URI}{name}")
        for name in ("ECC_nistP256", "None", "Basic256Sha256")
    ]
    stranger = (folder / "stranger.der").read_bytes()
    offers = [
        replace(good_one, EndpointUrl="https://localhost:443", UserIdentityTokens=[]),
        replace(good_one, ServerCertificate=stranger, UserIdentityTokens=logins[:2]),
        replace(good_one, UserIdentityTokens=logins),
    ]
    monkeypatch.setattr(secured.iserver, "endpoints", offers)
    async with Cable(secured.port) as cable:
        source = await probe(cable.url, folder, **PINNED | LOGIN | {"security": "sign"})
    assert source.up and b"hunter2" not in cable.heard, source.problem
