"""A PLC played by asyncua's stock server, and a cable to it that can fail."""

import asyncio
import itertools
import time
from pathlib import Path

from asyncua import Server, ua

from softgauge_drivers.opcua import OpcUaSource
from softgauge_drivers.opcua.certificates import Identity
from softgauge_drivers.opcua.compat.address_space import LazyInternals
from softgauge_drivers.opcua.settings import OpcUaSettings, OpcUaTag

_numbers = itertools.count()


def tag(name, **keys):
    return OpcUaTag(node=f"nsu=urn:plant;s={name}", **keys)


def connect(url, folder=Path(), **keys):
    table = {"protocol": "opcua", "url": url, "security": "none", "timeout": 20} | keys
    return OpcUaSource("dcs", OpcUaSettings.parse(table, "sources.dcs"), folder, time.monotonic)


def identity(folder, name, **options):
    made = Identity.create(f"urn:test:{name}", ["127.0.0.1"], **options)
    made.save(folder / f"{name}.der", folder / f"{name}.key")
    return made


class Plc(Server):
    def __init__(self, port=0, namespaces=("urn:plant",), users=None):
        super().__init__(iserver=LazyInternals(users))
        self.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
        self.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.namespaces = namespaces

    async def start(self):
        await self.init()
        for uri in self.namespaces:
            await self.register_namespace(uri)
        await super().start()
        self.port = self.bserver.port
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    @property
    def sessions(self):
        return list(self.iserver._external_sessions.values())

    async def add(self, value, kind="Double", name=None, uri="urn:plant", **options):
        """A writable variable, and the tag that names it."""
        name, index = name or f"tag{next(_numbers)}", await self.get_namespace_index(uri)
        node = await self.nodes.objects.add_variable(
            ua.NodeId(name, index), f"{index}:{name}", value, ua.VariantType[kind], **options
        )
        await node.set_writable()
        return node, tag(name)


class Cable:
    """Forwards TCP. `fault` is None, "cut" (hang up), "silent" (swallow) or a spoiler of replies."""

    def __init__(self, port):
        self.port, self.fault, self.calls, self.heard = port, None, 0, b""
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._call, "127.0.0.1", 0)
        self.url = f"opc.tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _call(self, from_client, to_client):
        self.calls += 1
        try:
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self.port)
        except OSError:
            to_client.close()
            return
        for reader, writer, is_reply in (from_client, to_server, False), (from_server, to_client, True):
            self._tasks.add(asyncio.create_task(self._forward(reader, writer, is_reply)))

    async def _forward(self, reader, writer, is_reply):
        try:
            while (data := await reader.read(65536)) and self.fault != "cut":
                self.heard += data
                if self.fault != "silent":
                    writer.write(self.fault(data) if self.fault and is_reply else data)
        except OSError:
            pass
        finally:
            writer.close()
