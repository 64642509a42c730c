from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from softgauge_drivers.historian import cells
from softgauge_estimators.errors import InputError

START = datetime(2024, 1, 31, 23, 58, tzinfo=UTC)
MOMENTS = [START + timedelta(minutes=step) for step in range(4)]


def table(times, title="time"):
    return f"{title};x\n" + "".join(f"{time};{index}\n" for index, time in enumerate(times))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M:%S.%f+00:00",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%Y, %H:%M:%S.000",
        "%d-%b-%y %H:%M:%S",
        "%d %B %Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
    ],
)
def test_dates_are_read_and_written_back_alike(load, pattern):
    texts = [moment.strftime(pattern) for moment in MOMENTS]
    recording = load(table(texts))
    times = recording.series["x"].times
    assert times.tolist() == [moment.timestamp() for moment in MOMENTS]
    assert recording.time_form.format(times).to_list() == texts


@pytest.mark.parametrize(
    ("title", "texts", "settings", "seconds"),
    [
        ("time", [0, 0.5], {}, [0, 0.5]),
        ("time", [0, 0.5], {"time_unit": "min"}, [0, 30]),
        ("Time [h]", [0, 0.25], {}, [0, 900]),
        ("time_ms", [0, 250], {}, [0, 0.25]),
        ("time", [43200, 43206], {}, [43200, 43206]),
        ("time", [1706745480, 1706745486], {}, [1706745480, 1706745486]),
        ("time", [1706745480000, 1706745480500], {}, [1706745480, 1706745480.5]),
        ("time", [45322.5, 45322.5006944444], {}, [1706702400, 1706702460]),
        ("time", [45322.5, 45322.75], {"time_unit": "excel"}, [1706702400, 1706724000]),
        ("time", ["09:59:59", "10:00:05"], {}, [35999, 36005]),
        ("time", ["2024-01-31T01:00:00+01:00", "2024-01-31T01:00:06+01:00"], {}, [1706659200, 1706659206]),
    ],
)
def test_other_forms_of_time(load, title, texts, settings, seconds):
    recording = load(table(texts, title), **settings)
    assert recording.series["x"].times.tolist() == seconds
    assert recording.time_form.format(seconds).to_list() == texts


def test_mixed_spellings_split_columns_and_midnight(load):
    mixed = ["2024-01-31 23:59:59,5", "2024-02-01", "2024-02-01T00:01", "2024-02-01 00:01:01"]
    assert np.diff(load(table(mixed)).series["x"].times).tolist() == [0.5, 60, 1]
    split = load("Date,Time,x\n31/01/2024,23:59:00,1\n01/02/2024,00:01:00,2\n")
    assert np.diff(split.series["x"].times).tolist() == [120]
    assert np.diff(load(table(["23:58", "23:59", "0:01"])).series["x"].times).tolist() == [60, 120]


@pytest.mark.parametrize(
    ("texts", "title", "settings", "seconds"),
    [
        (["01:30", "01:36"], "time", {"time_unit": "mm:ss"}, [90, 96]),
        (["01:30", "01:36"], "time", {"time_unit": "hh:mm"}, [5400, 5760]),
        (["01:30", "01:36"], "Time (mm:ss)", {}, [90, 96]),
        (["01:30", "01:36"], "Time [min]", {}, [90, 96]),
        (["01:30", "01:36"], "time hh:mm", {}, [5400, 5760]),
        (["01:30", "01:30,5"], "time", {}, [90, 90.5]),
        (["59:58", "1:00:04", "75:00"], "time", {"time_unit": "mm:ss"}, [3598, 3604, 4500]),
        (["11:59 AM", "12:01 PM"], "time", {}, [43140, 43260]),
        (["90", "96"], "time", {"time_unit": "hh:mm"}, [90, 96]),
    ],
)
def test_two_fields_are_read_as_they_are_stated_or_show_themselves(load, texts, title, settings, seconds):
    assert load(table(texts, title), **settings).series["x"].times.tolist() == seconds


def test_minutes_and_seconds_are_written_as_they_were_read(load):
    recording = load(table(["59:54", "60:00.500"]))
    assert recording.time_form.format(recording.series["x"].times).to_list() == ["59:54", "60:00.500"]
    assert "as minutes and seconds" in recording.notes[0]


@pytest.mark.parametrize(
    ("texts", "title", "message"),
    [
        (["00:00", "00:06"], "time", "line 2: the time '00:00' is ambiguous.*--time-unit mm:ss"),
        (["23:54", "24:00", "0:00"], "time", "ambiguous"),
        (["0:59:00", "59:30"], "Time [hh:mm:ss]", "line 3: the time '59:30' is ambiguous"),
        (["59:58.0", "59:59.0", "00:00.0", "00:01.0"], "time", "goes back from 59:59 to 00:00"),
        ([f"0:00:{second:02}" for second in range(12)] * 2, "time", "starts again at 00:00:00"),
        (["10:58:00", "10:59:00", "10:60:00"], "time", "line 4: cannot read the time"),
    ],
)
def test_times_with_colons_are_never_guessed(load, texts, title, message):
    with pytest.raises(InputError, match=message):
        load(table(texts, title))


def test_steps_finer_than_the_input_get_the_fields_they_need(load):
    form = load(table(["2024-01-31 10:00", "2024-01-31 10:05"])).time_form
    assert form.fine_enough_for(6).format([1706695206])[0] == "2024-01-31 10:00:06"
    assert form.fine_enough_for(0.5).format([1706695206])[0] == "2024-01-31 10:00:06.000"


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2024 10:00", "01/02/2024 10:01"], "line 2.*day first or month first.*--date-order dmy"),
        (["01/02/2024", "02/02/2024", "03/02/2024"], "--date-order"),
        (["24-01-31 10:00", "24-01-31 10:01"], "day first or year first"),
        (["13/02/2024 10:00", "13/02/2024 10:01", "02/14/2024 10:00"], "line 4.*--date-order"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "line 4: cannot read the time"),
        ([45322.5, 45322.75], "--time-unit s or --time-unit excel"),
        (["2024-01-31T10:00:00Z", "2024-01-31T10:00:06"], "line 3.*no time zone"),
    ],
)
def test_doubtful_times_are_refused(load, texts, message):
    with pytest.raises(InputError, match=message):
        load(table(texts))


def test_what_settles_the_order_of_day_and_month(load, monkeypatch):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", 50)

    def month(texts, **settings):
        return datetime.fromtimestamp(load(table(texts), **settings).series["x"].start, UTC).month

    assert month(["01/02/2024 10:00"], date_order="dmy") == 2
    assert month(["01/02/2024 10:00"], date_order="mdy") == 1
    assert month(["01.02.2024 10:00"]) == 2
    assert month([f"02/{day:02}/2024" for day in range(1, 14)]) == 2
    assert month(["01/02/2024 23:59", "02/02/2024 00:00"]) == 2
    assert month(["01/02/2024 23:59", "01/03/2024 00:00"]) == 1


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("day", [(3, 30), (10, 26)])
def test_clock_changes(load, day, direction, minutes):
    moments = [datetime(2024, *day, 20, tzinfo=UTC) + timedelta(minutes=minutes * k) for k in range(60)]
    texts = [f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%Y-%m-%d %H:%M}" for moment in moments]
    recording = load(table(texts[::direction]), timezone="Europe/Berlin")
    series = recording.series["x"]
    assert series.times.tolist() == [moment.timestamp() for moment in moments]
    assert series.values.tolist() == list(range(60))[::direction]
    assert recording.time_form.format(series.times).to_list() == texts
    if day[0] == 10:
        with pytest.raises(InputError, match=r"goes back an hour.*--timezone"):
            load(table(texts[::direction]))
    else:
        assert "--timezone" in load(table(texts[::direction])).notes[1]


def test_local_times_that_cannot_be_placed(load):
    with pytest.raises(InputError, match="02:30 does not exist in Europe/Berlin"):
        load(table(["2024-03-31 01:30", "2024-03-31 02:30"]), timezone="Europe/Berlin")
    with pytest.raises(InputError, match="happens twice"):
        load(table([f"2024-10-27 02:{minute}" for minute in (10, 10, 40, 40)]), timezone="Europe/Berlin")


def test_files_on_different_axes_are_not_merged(load):
    local, zoned = table(["2024-01-31 11:00"]), table(["2024-01-31T10:00Z"]).replace("x", "y")
    with pytest.raises(InputError, match="--timezone"):
        load(local, zoned)
    series = load(local, zoned, timezone="Europe/Paris").series
    assert series["x"].start == series["y"].start
    with pytest.raises(InputError, match="cannot be lined up"):
        load(zoned, table([0, 1]))


@pytest.mark.parametrize("block", [20, 2_000_000])
def test_a_column_that_begins_after_midnight_is_on_the_second_day(load, monkeypatch, block):
    monkeypatch.setattr("softgauge_drivers.historian.cells.BLOCK_CHARACTERS", block)
    series = load(
        "time,x,lab\n23:00,1,\n01:00,2,5\n14:00,3,\n23:30,4,\n02:00,5,6\n", time_unit="hh:mm"
    ).series
    assert (series["x"].times / 3600).tolist() == [23, 25, 38, 47.5, 50]
    assert (series["lab"].times / 3600).tolist() == [25, 50]


def test_hours_that_run_backwards_are_not_taken_for_midnights(load):
    series = load("time [h],x\n48:00,3\n24:00,2\n00:00,1\n").series["x"]
    assert (series.times / 3600).tolist() == [0, 24, 48]
