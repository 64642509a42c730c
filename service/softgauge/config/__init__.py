"""The configuration file. Reading and checking it needs no device, secret or protocol library."""

from softgauge.config.loading import Config, load_config, load_target
from softgauge.config.sensors import SensorConfig
from softgauge.config.signals import SignalConfig

__all__ = ["Config", "SensorConfig", "SignalConfig", "load_config", "load_target"]
