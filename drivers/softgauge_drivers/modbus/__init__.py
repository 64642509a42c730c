"""Modbus TCP, RTU and RTU over TCP."""

from softgauge_drivers.modbus.settings import ModbusSettings, ModbusTag
from softgauge_drivers.modbus.source import ModbusSource

__all__ = ["ModbusSettings", "ModbusSource", "ModbusTag"]
