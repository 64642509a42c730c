"""The OPC UA client driver."""

import logging

from softgauge_drivers.opcua.source import OpcUaSource

__all__ = ["OpcUaSource"]

# asyncua logs every failed request, and whole logins at debug level. We report changes of state ourselves.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
