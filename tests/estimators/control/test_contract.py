"""What every controller promises. The rig also checks purity and checkpoints at each step."""

from math import nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from softgauge_estimators.control import CONTROLLERS, LoopState
from tests.estimators.control.toy import INTEGRATING, PROPORTIONAL, Rig

ALL = (
    INTEGRATING
    | PROPORTIONAL
    | {"feedforward": {"kind": "feedforward", "feedforward": {"load": {"gain": -0.5}}}}
)
every = pytest.mark.parametrize("table", ALL.values(), ids=ALL)
integrating = pytest.mark.parametrize("table", INTEGRATING.values(), ids=INTEGRATING)


def test_no_kind_is_left_out():
    assert {table.get("kind", "pid") for table in ALL.values()} == set(CONTROLLERS)


@every
def test_it_starts_where_the_actuator_is(table):
    rig = Rig(table)
    rig.power = 37.0
    assert rig.run(1, setpoint=130).outputs == [pytest.approx(37)]


@integrating
def test_it_leaves_no_offset_with_a_wrong_model_and_a_load(table):
    rig = Rig(table, gain=2.5)
    rig.values["load"] = 7.0
    assert rig.run(500, setpoint=110).waters[-1] == pytest.approx(110, abs=0.02)


@integrating
@pytest.mark.parametrize(("impossible", "limit"), [(300, 100), (-100, 0)])
def test_it_does_not_wind_up(table, impossible, limit):
    rig = Rig(table).run(5, 100).run(600, impossible)
    assert rig.power == pytest.approx(limit)
    assert abs(rig.run(15, 100).power - limit) > 5


@every
def test_it_tracks_a_manual_actuator_and_takes_over_without_a_bump(table):
    rig = Rig(table).run(20, 100).run(400, 100, manual=45.0).run(1, 100)
    assert rig.outputs[-11:-1] == pytest.approx([45] * 10, abs=2.5)
    assert rig.outputs[-1] == pytest.approx(rig.outputs[-2], abs=2.5)


@every
def test_it_holds_without_a_value_and_resumes_without_a_bump(table):
    rig = Rig(table).run(5, 100).run(10, 110)
    rig.memory, *held = rig.controller.step(
        rig.memory, LoopState(1.0, 110, 61.0, rig.values | {"water": nan})
    )
    assert held == [61.0, True]
    rig.power = 40.0
    assert rig.run(1, 110).power == pytest.approx(40)


@every
@settings(max_examples=5)
@given(setpoints=st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=5))
def test_it_keeps_to_its_limits_and_rate(table, setpoints):
    rig = Rig({**table, "limits": [30, 80], "max_rate": 4})
    for setpoint in setpoints:
        rig.run(12, setpoint)
    assert 30 <= min(rig.outputs) <= max(rig.outputs) <= 80
    assert np.abs(np.diff([50, *rig.outputs])).max() <= 4 + 1e-9
