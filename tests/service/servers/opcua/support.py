from contextlib import asynccontextmanager
from math import nan

from asyncua import Client, ua
from asyncua.crypto import security_policies

from softgauge.config.opcua import OpcUaServerSettings
from softgauge.servers.opcua.server import OpcUaServer
from softgauge_estimators.readings import Quality
from softgauge_estimators.sensor.results import Result
from softgauge_estimators.variables import Variable

NOON = 1_767_614_400.0
VARIABLES = [
    Variable("c_a", "mol/m^3", "state", "Concentration of A", (0, 2000)),
    Variable("profit", "$/min", "output"),
]


def result(value, quality=Quality.GOOD, rule=None, sd=9.0):
    values = [nan, nan] if quality is Quality.BAD else [value, -value]
    reasons, rules = ((f"because of {rule}",), (rule,)) if rule else ((), ())
    return Result(0.0, quality, reasons, rules, (), VARIABLES, values, [sd, nan], [quality] * 2, {}, {})


def build(folder, sensors=("r101",), history=None, clock=lambda: 0.0, **keys):
    settings = OpcUaServerSettings.parse({"listen": "127.0.0.1:0"} | keys, "opcua")
    server = OpcUaServer(settings, folder, folder / "state", history, clock)
    for name in sensors:
        server.add_sensor(name, VARIABLES, 6.0)
    return server


def client_of(url):
    return Client(url, timeout=60, watchdog_intervall=60)


async def secure(client, folder, name, state, mode=ua.MessageSecurityMode.SignAndEncrypt, key=None):
    client.application_uri = f"urn:test:{name}"
    await client.set_security(
        security_policies.SecurityPolicyBasic256Sha256,
        folder / f"{name}.der",
        security_policies.uacrypto.CertProperties(folder / f"{key or name}.key", "pem"),
        server_certificate=str(state / "opcua/server.der"),
        mode=mode,
    )
    return client


def node(client, name):
    return client.get_node(f"ns=2;s={name}")


def plain(data):
    return data.Value.Value, data.StatusCode.name


async def read(client, name):
    return plain(await node(client, name).read_data_value(raise_on_bad_status=False))


@asynccontextmanager
async def visited(server):
    async with server, client_of(server.url) as client:
        yield client


class Notifications(list):
    def datachange_notification(self, _node, _value, data):
        self.append(plain(data.monitored_item.Value))

    def status_change_notification(self, _status):
        pass
