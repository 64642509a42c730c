"""A wrong setting is described in the terms of the file, never in those of the library that checks it."""

import re
from typing import Literal

import pytest

import softgauge.config.loading  # noqa: F401  (these import most tables of settings)
import softgauge_drivers.modbus.settings
import softgauge_drivers.opcua.settings  # noqa: F401
from softgauge import InputError
from softgauge_estimators.settings import Settings


class Inner(Settings):
    gain: float


class Table(Settings):
    type: Literal["int16", "int32"] | Literal["bool"] = "bool"
    poles: tuple[float | tuple[float, float], ...] = ()
    inner: Inner | None = None
    limits: tuple[float, float] = (0, 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"type": "real"}, "tag.type: must be 'int16', 'int32' or 'bool'"),
        ({"poles": [1, "a"]}, "tag.poles.1: must be a number or a list such as [a, b]"),
        ({"poles": [[1, "a"]]}, "tag.poles.0.1: must be a number"),
        ({"inner": 3}, "tag.inner: must be a table such as { key = value }"),
        ({"inner": {"gian": 1}}, "tag.inner.gain: is required\ntag.inner.gian: unknown key"),
        ({"limits": []}, "tag.limits: has too few entries"),
        ({"limits": [1, 2, 3]}, "tag.limits: has too many entries: at most 2, not 3"),
    ],
)
def test_wording(given, message):
    with pytest.raises(InputError) as caught:
        Table.parse(given, "tag")
    assert str(caught.value) == message


def descendants(kind):
    return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]


def test_no_table_leaks_the_library():
    internals = re.compile(
        r"literal\[|\w\[[a-z]|instance of|should|validation|unable to|function-|\.(str|int|float):"
    )
    messages = []
    for kind in descendants(Settings):
        for key in kind.model_fields:
            for value in ("zz", "", -1.5, [], ["a"], [[1]], {"q": [1]}):
                try:
                    kind.parse({key: value}, "place")
                except InputError as error:
                    messages.append(str(error))
    assert len(messages) > 200
    assert [each for each in messages if not each or internals.search(each)] == []
