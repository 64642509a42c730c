"""The `run` command."""

from softgauge.cli.commands._options import ConfigFile
from softgauge.cli.commands._service_options import AllowInsecure, Http, LogFormat, OpcUa, StateDir, overrides


def command(
    config: ConfigFile,
    http: Http = None,
    opcua: OpcUa = None,
    state_dir: StateDir = None,
    allow_insecure: AllowInsecure = False,
    log_format: LogFormat = None,
) -> None:
    """Run the sensors of a configuration until SIGINT or SIGTERM."""
    from softgauge.host.clock import Clock
    from softgauge.host.logs import logging_to
    from softgauge.runtime.service import Service
    from softgauge.servers.preflight import load_installation
    from softgauge.servers.process import run_service, until_signalled
    from softgauge_estimators.native.jit import compiling

    clock = Clock()
    changes = overrides(http, opcua, state_dir, insecure=allow_insecure, log_format=log_format)
    with compiling("off"):  # until the configuration has said whether to compile
        site = load_installation(config, lambda source: clock, **changes)
    with logging_to(site.config.log):
        until_signalled(lambda: run_service(Service(site, lambda sensor: clock)))
