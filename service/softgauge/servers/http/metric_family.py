"""One gauge or counter with all its series, in Prometheus's text format."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import isfinite

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

Series = Iterable[tuple[Sequence[str], float | None]]
Row = tuple[str, str, str, Series]
"""A metric's name, help text, label names separated by spaces, and series."""
_MOST_CACHED_LABELS = 16_384


class Family:
    """A name that ends in `_total` is a counter. A series without a finite number is left out."""

    def __init__(self, name: str, help_text: str, labels: str, series: Series) -> None:
        self._name = f"softgauge_{name}"
        self._is_counter = name.endswith("_total")
        self._help = help_text
        self._labels = labels.split()
        self._series = [
            (values, number) for values, number in series if number is not None and isfinite(number)
        ]

    def metric(self) -> Metric:
        kind = CounterMetricFamily if self._is_counter else GaugeMetricFamily
        family = kind(self._name, self._help, labels=self._labels)
        for values, number in self._series:
            family.add_metric(values, number)
        return family

    def text(self) -> str:
        """Written here because a large fleet has tens of thousands of series, and the library is slow."""
        name = self._name
        lines = [f"# HELP {name} {self._help}\n# TYPE {name} {'counter' if self._is_counter else 'gauge'}\n"]
        pairs = ",".join(f"{key}={{{self._labels.index(key)}}}" for key in sorted(self._labels))
        template = name + "{{" + pairs + "}}" if pairs else name
        lines += [
            f"{template.format(*map(_quoted, values))} {float(number)!r}\n" for values, number in self._series
        ]
        return "".join(lines)


@lru_cache(maxsize=_MOST_CACHED_LABELS)
def _quoted(label: str) -> str:
    return '"' + label.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"") + '"'
