"""Connecting a service's sensors to the OPC UA server."""

from functools import partial

from softgauge.host.clock import elapsed
from softgauge.runtime.latest_step import PublishedStep
from softgauge.runtime.service import Service
from softgauge.servers.opcua.history import StoredHistory
from softgauge.servers.opcua.server import OpcUaServer


def server_for(service: Service) -> OpcUaServer:
    """A server, not yet started, that is told of every step of an opened service."""
    config = service.config
    recorders = {name: runner.recorder for name, runner in service.runners.items()}
    history = StoredHistory(recorders) if config.storage.history else None
    server = OpcUaServer(config.opcua, config.folder, service.state_dir, history, elapsed, service.supervisor)

    def publish(name: str, step: PublishedStep) -> None:
        server.publish(name, step.result, step.time or 0.0)

    for name, runner in service.runners.items():
        server.add_sensor(name, runner.sensor.variables, runner.real_period)
        runner.listeners.append(partial(publish, name))
    return server
