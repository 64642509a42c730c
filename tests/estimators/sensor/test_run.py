"""`Sensor.run`: tables in, columns out."""

import math
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from softgauge import Frame, InputError, Sample, Sensor
from softgauge_estimators.plants import load_plant
from tests.estimators.reactor import quiet_rows, sensor

REACTOR = sensor()


def columns(rows):
    return {"time": np.array([row.time for row in rows])} | {
        name: np.array([row.signals[name] for row in rows]) for name in rows[0].signals
    }


def assert_same(table, results):
    for index, variable in enumerate(results[0].variables):
        np.testing.assert_array_equal(table[variable.name], [each.values[index] for each in results])
        np.testing.assert_array_equal(table[f"{variable.name}_sd"], [each.sds[index] for each in results])
    assert list(table["quality"]) == [each.quality for each in results]
    assert list(table["reasons"]) == ["; ".join(each.reasons) for each in results]


def test_it_equals_stepping_with_faults_and_samples_and_can_go_on():
    table = columns(quiet_rows(5000))
    table["temperature"][[700, 4095, 4096]] += 9
    table["feed_flow"][2000:2100] = math.nan
    early, late = Sample("c_a", 1120.0, 600.0), Sample("c_a", 1125.0, 9000.0)
    stepped, results = REACTOR.twin(), []
    for row, time in enumerate(table["time"]):
        results.append(stepped.step(Frame(time, {name: each[row] for name, each in table.items()})))
        if sample := {600: early, 12000: late}.get(time):
            stepped.add_sample(sample)
    gauge = REACTOR.twin()
    assert_same(
        gauge.run({name: each[:4900] for name, each in table.items()}, [(late, 12000), early]), results[:4900]
    )
    assert_same(gauge.run({name: each[4900:] for name, each in table.items()}), results[4900:])
    assert gauge.validation()["c_a"].count == 2


def test_a_batch_with_advice_runs_too():
    plant = load_plant("htc")
    rows = [row for row, _ in zip(plant.simulator("noisy").run(), range(40), strict=False)]
    gauge = Sensor(plant.build())
    assert_same(gauge.twin().run(columns(rows)), [gauge.step(Frame(row.time, row.signals)) for row in rows])


def test_dates_nulls_and_no_time_at_all():
    table = columns(quiet_rows(50))
    expected = REACTOR.twin().run(table)["c_a"]
    dates = [datetime(2026, 1, 1) + timedelta(seconds=each) for each in table.pop("time")]
    for other in (table, pl.DataFrame(table | {"time": dates, "note": ["x"] * 50})):
        np.testing.assert_array_equal(REACTOR.twin().run(other)["c_a"], expected)
    sparse = [None if row % 2 else value for row, value in enumerate(table["temperature"])]
    for other in (table | {"temperature": sparse}, pl.DataFrame(table | {"temperature": sparse})):
        assert set(REACTOR.twin().run(other)["quality"][20:]) == {"good"}


def test_a_pandas_frame_with_its_time_in_the_index():
    pandas = pytest.importorskip("pandas")
    table = columns(quiet_rows(50))
    index = pandas.Timestamp("2026-01-01", tz="Europe/Madrid") + pandas.to_timedelta(table["time"], unit="s")
    found = REACTOR.twin().run(pandas.DataFrame(table, index=index).drop(columns="time"))
    np.testing.assert_array_equal(found["c_a"], REACTOR.twin().run(table)["c_a"])
    assert found["time"][0] == index[0].timestamp()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"feed_flow": None, "feedflow": np.ones(9)}, "'feed_flow'.*did you mean 'feedflow'"),
        ({"temperature": None, "jacket_temperature": None}, "at least one of the measurements"),
        ({"temperature": ["hot"] * 9}, "'temperature' does not hold numbers"),
        ({"temperature": np.ones(8)}, "'temperature' has 8 rows, not 9"),
        ({"time": [0, 6, 12, 12, 24, 30, 36, 42, 48]}, "time must move forward, but 12.0 follows 12.0"),
    ],
)
def test_a_wrong_table_is_refused_before_any_step(change, message):
    gauge = REACTOR.twin()
    with pytest.raises(InputError, match=message):
        gauge.run(
            {name: each for name, each in (columns(quiet_rows(9)) | change).items() if each is not None}
        )
    assert gauge.time is None


def test_a_sample_that_cannot_be_used_is_kept_with_its_reason():
    gauge = REACTOR.twin()
    assert len(gauge.run(columns(quiet_rows(20)), [Sample("c_a", 1100, -600)])["c_a"]) == 20
    assert [(each.status, each.reason) for each in gauge.samples] == [
        ("withdrawn", "the sample was taken before the sensor last started")
    ]
