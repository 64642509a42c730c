"""The Structured Text in the manual, parsed by blark."""

import math
import re
from types import SimpleNamespace

import pytest

from tests.support import ROOT, missing

LISTING = re.search(
    r"FUNCTION_BLOCK.*END_FUNCTION_BLOCK", (ROOT / "docs/write-back.md").read_text(), re.DOTALL
)[0]


@pytest.mark.slow
def test_the_listing_parses_and_a_broken_copy_does_not():
    try:
        from blark.parse import parse_source_code
    except ImportError:
        missing("the Python package blark")
    assert parse_source_code(LISTING).exception is None
    assert parse_source_code(LISTING.replace("END_IF;", "")).exception


@pytest.mark.parametrize(
    ("estimate", "quality", "is_followed"),
    [
        (5.0, 2, True),
        (-1e30, 2, True),
        (5.0, 1, False),
        (math.nan, 2, False),
        (math.inf, 2, False),
        (-math.inf, 2, False),
    ],
)
def test_only_a_good_and_finite_estimate_is_followed(estimate, quality, is_followed):
    values = {"Estimate": estimate, "Quality": quality, "Seen": True, "Silence": SimpleNamespace(Q=False)}
    for name in "Finite", "Following":
        expression = re.search(rf"^{name} := (.*);", LISTING, re.MULTILINE)[1]
        values[name] = eval(
            re.sub("AND|NOT", lambda word: word[0].lower(), expression).replace(" = ", " == "), values
        )
    assert values["Following"] == is_followed
