"""Simulated plants as equipment: in this process, or behind real Modbus and OPC UA servers."""
