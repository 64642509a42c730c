import pytest

from softgauge_drivers.historian.samples import read_samples
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError

SPACED = "  1.5e-001  2.5e+000\r\n  1.6e-001  2.6e+000\r\n  1.7e-001  2.7e+000\r\n"


@pytest.mark.parametrize(
    ("text", "settings", "titles"),
    [
        (" \r\n\r\n" + SPACED, {}, ["column_1", "column_2"]),
        (SPACED, {"columns": ["u", "y"]}, ["u", "y"]),
        ("Scaled\n" + SPACED, {}, ["column_1", "column_2"]),
        ("\tScaled plant data (u1,y1)\n" + SPACED, {}, ["u1", "y1"]),
        ("\tScaled plant data (u1,y1)\n" + SPACED, {"columns": ["u", "y"]}, ["u", "y"]),
        ('"u","y","Ts",\n0.15,2.5,4,\n0.16,2.6,,\n0.17,2.7,,\n\n', {}, ["u", "y", "Ts"]),
    ],
)
def test_rows_without_times_are_a_period_apart(load, text, settings, titles):
    recording = load(text, row_period="2 min", **settings)
    assert recording.titles == titles
    assert recording.series[titles[1]].times.tolist() == [0, 120, 240]
    assert recording.series[titles[1]].values.tolist() == [2.5, 2.6, 2.7]


def test_an_empty_or_unreadable_row_keeps_its_place(load):
    recording = load("u,y\n1,2\n,\n# note\n3,4,5\n6,7\n8,9\n", row_period=1, skip_bad_rows=True)
    assert recording.series["y"].times.tolist() == [0, 3, 4]


def test_a_file_without_times_is_told_of_the_option(load):
    for text in (SPACED, "u,y,Ts\n1,2,4\n3,4,\n5,6,\n"):
        with pytest.raises(InputError, match="--row-period"):
            load(text)


def test_samples_count_seconds_from_the_first_row(load, tmp_path):
    path = tmp_path / "lab.csv"
    path.write_text("taken_at,reported_at,variable,value\n45000,45060,y,2\n")
    form = load(SPACED, row_period=60).time_form
    (delivery,), _ = read_samples(path, {"y": "1"}, form, DataSettings(row_period=60, columns=("u", "y")))
    assert (delivery.sample.taken_at, delivery.reported_at) == (45000, 45060)
