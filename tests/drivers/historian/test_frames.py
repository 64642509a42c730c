from math import isnan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge_drivers.historian import frames, series
from softgauge_drivers.historian.frames import StepGrid
from softgauge_drivers.historian.series import Series
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_estimators.errors import InputError
from softgauge_estimators.readings import Reading


def timeline(period, on_change=(), **times):
    """Each signal's value is the time at which it was recorded."""
    signals = {name: Series.of(name, own, own) for name, own in times.items()}
    return StepGrid(signals, period, TimeForm(), on_change)


def test_a_jittery_logger_gives_each_row_to_one_step():
    times = [0, 1.01, 2.02, 2.99, 4, 6.01]
    found = list(timeline(1, x=times).frames())
    assert [frame.time for frame in found] == [0, 1.01, 2.02, 3, 4, 5, 6.01]
    assert [frame.readings.get("x") for frame in found] == [0, 1.01, 2.02, Reading(2.99, 2.99), 4, None, 6.01]


def test_slow_fast_and_offset_signals():
    line = timeline(10, fast=range(0, 61, 2), slow=[0, 30, 60], offset=range(2, 60, 10))
    found = list(line.frames())
    assert (
        [frame.time for frame in found] == [frame.readings["fast"] for frame in found] == [*range(0, 61, 10)]
    )
    assert [frame.time for frame in found if "slow" in frame.readings] == [0, 30, 60]
    assert [frame.readings.get("offset") for frame in found[:2]] == [None, Reading(2, 2)]
    assert line.stale_after == {"slow": 75}


def test_a_value_stored_on_change_stands_until_the_next():
    line = timeline(1, ["valve"], x=range(5), valve=[-500, 2.5])
    assert [frame.readings["valve"] for frame in line.frames()] == [-500, -500, -500, 2.5, 2.5]


def test_a_bad_value_stored_on_change_stays_bad(load):
    recording = load("time,x,valve\n0,1,5\n1,1,Bad\n2,1,\n")
    last = list(StepGrid(recording.series, 1, recording.time_form, ["valve"]).frames())[-1].readings["valve"]
    assert isnan(last.value) and last[2:] == ("bad", "Bad")


def test_a_gap_has_steps_without_news_and_an_enormous_one_is_cut_short():
    line = timeline(1, x=[0, 1, 2, 50, 51, 52, 10**9, 10**9 + 1])
    found = list(line.frames())
    assert len(found) == len(line) < 1100
    assert [frame.time for frame in found if frame.readings] == [0, 1, 2, 50, 51, 52, 10**9, 10**9 + 1]
    assert "no data from 52 s to 1000000000 s" in line.notes[0]


def test_times_that_make_no_sense_for_the_period():
    with pytest.raises(InputError, match="--time-unit"):
        timeline(1, x=[0, 1e12])
    with pytest.raises(InputError, match="x ends at 2 s, before y begins at 3600 s"):
        timeline(1, x=[0, 1, 2], y=[3600, 3601])


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=40), st.sampled_from([0.1, 1, 2.5]))
def test_every_step_sees_the_latest_point_once_and_none_from_the_future(milliseconds, period):
    times = np.cumsum(milliseconds) / 1000
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(series, "BLOCK_POINTS", 3)
        patch.setattr(frames, "CHUNK_STEPS", 7)
        found = list(timeline(period, x=times).frames())
    seen = None
    for index, (time, readings) in enumerate(found):
        assert -1e-9 <= time - times[0] - index * period <= period / 4 + 1e-9
        latest = times[times <= time + 1e-9][-1]
        expected = (
            {} if latest == seen else {"x": latest if time - latest < 1e-9 else Reading(latest, latest)}
        )
        assert readings == expected
        seen = latest
