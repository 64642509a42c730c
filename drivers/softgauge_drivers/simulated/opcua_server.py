"""The simulated plants as one OPC UA server. Anybody may read; only the write-back tags can be written."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from math import isfinite
from typing import Any

from asyncua import Server, ua

from softgauge_drivers.opcua.compat.address_space import LazyInternals, LazyNodes
from softgauge_drivers.simulated.plant import SimulatedPlant
from softgauge_drivers.simulated.wiring import NAMESPACE, REMOTE_REGISTERS, node_name
from softgauge_estimators.errors import OperationError

_TYPES = {"float32": ua.VariantType.Float, "int16": ua.VariantType.Int16}


@asynccontextmanager
async def serve_opcua(plants: Sequence[SimulatedPlant], url: str) -> AsyncIterator[list[asyncio.Task[None]]]:
    """Yields the tasks that keep the nodes current, for the caller to watch."""
    internals = LazyInternals()
    server = Server(iserver=internals)
    server.allow_remote_admin(False)
    await server.init()
    server.set_server_name("softgauge simulated plant")
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    namespace = await server.register_namespace(NAMESPACE)
    mirrors = [_Mirror(server, internals.nodes, namespace, plant) for plant in plants]
    for mirror in mirrors:
        await mirror.build()
    try:
        await server.start()
    except OSError as error:
        raise OperationError(
            f"the simulated OPC UA server cannot listen on {url}: {error.strerror}"
        ) from None
    tasks = [asyncio.create_task(mirror.follow()) for mirror in mirrors]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await server.stop()


class _Mirror:
    """Keeps one plant's nodes equal to the plant."""

    def __init__(self, server: Any, nodes: LazyNodes, namespace: int, plant: SimulatedPlant) -> None:
        self._server = server
        self._nodes = nodes
        self._namespace = namespace
        self._plant = plant

    def _id(self, signal: str, field: str | None = None) -> Any:
        return ua.NodeId(node_name(self._plant.name, signal, field), self._namespace)

    async def build(self) -> None:
        plant = self._plant
        folder = await self._server.nodes.objects.add_folder(
            ua.NodeId(plant.name, self._namespace), ua.QualifiedName(plant.name, self._namespace)
        )
        for name, channel in plant.channels.items():
            label = ua.QualifiedName(name, self._namespace)
            node = await folder.add_variable(self._id(name), label, 0.0, ua.VariantType.Double)
            text = ua.Variant(ua.LocalizedText(f"in {channel.conditioner.unit}"))
            await node.write_attribute(ua.AttributeIds.Description, ua.DataValue(text))
        for name in plant.remotes:
            for field, (_, kind) in REMOTE_REGISTERS.items():
                label = ua.QualifiedName(f"remote.{name}.{field}", self._namespace)
                node = await folder.add_variable(self._id(name, field), label, 0, _TYPES[kind])
                await node.set_writable()
                self._bind(name, field, _TYPES[kind])
        await self._show()

    def _bind(self, name: str, field: str, kind: Any) -> None:
        remote = self._plant.remotes[name]

        def write(data: Any) -> None:
            if self._plant.link_cut:
                raise ua.UaStatusCodeError(ua.StatusCodes.BadNoCommunication)
            if data.Value.Value is not None:
                setattr(remote, field, data.Value.Value)

        def read() -> Any:
            return ua.DataValue(ua.Variant(getattr(remote, field), kind))

        self._nodes.attach(self._id(name, field), read, write)

    async def follow(self) -> None:
        changed = asyncio.Event()
        self._plant.on_change.append(changed.set)
        try:
            while True:
                await self._show()
                await changed.wait()
                changed.clear()
        finally:
            self._plant.on_change.remove(changed.set)

    async def _show(self) -> None:
        now = datetime.now(UTC)
        codes = ua.StatusCodes
        for name, channel in self._plant.channels.items():
            value = channel.conditioner.in_signal_unit(self._plant.signal(name))
            status = codes.Good if isfinite(value) else codes.BadSensorFailure
            data = ua.DataValue(
                ua.Variant(value, ua.VariantType.Double),
                StatusCode=ua.StatusCode(codes.BadNoCommunication if self._plant.link_cut else status),
                SourceTimestamp=now,
            )
            await self._server.write_attribute_value(self._id(name), data)
