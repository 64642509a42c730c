"""The metrics' own text format, against that of the Prometheus library."""

import math
from types import SimpleNamespace

import pytest
from prometheus_client import generate_latest

from softgauge.servers.http.metric_family import Family

SERIES = [(['a "b" \\ {c}\nd', "m³/h"], 1e-7), (["e", ""], True), (["f", "K"], math.nan), (["g", "K"], None)]


@pytest.mark.parametrize("name", ["estimate", "steps_total"])
@pytest.mark.parametrize(("labels", "series"), [("variable unit", SERIES), ("", [([], 3)]), ("sensor", [])])
def test_the_text_is_what_the_library_would_write(name, labels, series):
    family = Family(name, "Some help.", labels, series)
    assert family.text() == generate_latest(SimpleNamespace(collect=lambda: [family.metric()])).decode()
