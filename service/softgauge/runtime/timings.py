"""Histograms of how long steps take and how late they start."""

from prometheus_client import Histogram

_BUCKETS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


class Timings:
    """Of all sensors together."""

    def __init__(self) -> None:
        self.step = Histogram(
            "softgauge_step_seconds", "Time that a step takes.", buckets=_BUCKETS, registry=None
        )
        self.delay = Histogram(
            "softgauge_tick_delay_seconds", "How late a step starts.", buckets=_BUCKETS, registry=None
        )
