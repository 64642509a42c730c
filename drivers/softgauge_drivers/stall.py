"""When a sensor counts as stalled: the same for REST, metrics, OPC UA and the PLC's quality tags."""


def stall_limit(period: float) -> float:
    """Real seconds for which a result stays current. The extra one spares a fast sensor a busy moment."""
    return 3 * period + 1
