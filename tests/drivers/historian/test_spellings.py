"""One table, saved in many ways, is read the same or refused with the cause."""

import datetime
import gzip

import numpy as np
import pytest
import xlsxwriter
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from softgauge_drivers.conditioning import Conditioning
from softgauge_drivers.historian import cells
from softgauge_drivers.historian.reader import read
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError

PLAIN = "time,débit,level,note\n0,1.5,-20.25,a\n6,1234.5,0.125,b\n12,2,3,c\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
SAME = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "cp1252": PLAIN.encode("cp1252"),
    "cp850": PLAIN.encode("cp850"),
    "gzip": gzip.compress(PLAIN.encode()),
    "separate accent": PLAIN.replace("é", "e\u0301"),
    **{f"line end {end!r}": PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    **{f"separator {mark!r}": PLAIN.replace(",", mark) for mark in ("\t", ";", "|", ", ", "   ")},
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "quoted": "".join('"' + line.replace(";", '", "') + '"\n' for line in GERMAN.splitlines()),
    "declared separator": "sep=;\n" + GERMAN,
    "capitals": PLAIN.upper().replace("LEVEL", " LEVEL "),
    "title": "Plant 3, line 2\n\nExported,2024-01-05\nRows,3\n" + PLAIN,
    "groups above": "clock,process,process,other\n" + PLAIN,
    "units below": PLAIN.replace("note\n", "note\ns,m3/h,1,\n"),
    "header again": PLAIN.replace("12,", "time,débit,level,note\n12,"),
    "total": PLAIN + ",,,\nTotal,1238,-17,\n",
    "minus sign": PLAIN.replace("-", "−"),
    "brackets": PLAIN.replace("-20.25", "(20.25)"),
    "line break in a note": PLAIN.replace(",b", ',"b\n7,8,9"'),
    "inch mark in a note": PLAIN.replace(",b", ',2" pipe'),
    "newest first": "\n".join([PLAIN.splitlines()[0], *PLAIN.splitlines()[:0:-1]]),
    "row twice": PLAIN + "6,1234.5,0.125,b\n",
}


@pytest.mark.parametrize("block", [cells.BLOCK_CHARACTERS, 40])
@pytest.mark.parametrize("variant", SAME)
def test_the_same_table(load, variant, block, monkeypatch):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", block)
    series = load(SAME[variant], names=["débit", "level"]).series
    assert series["débit"].times.tolist() == [0, 6, 12]
    assert series["débit"].values.tolist() == [1.5, 1234.5, 2]
    assert series["level"].values.tolist() == [-20.25, 0.125, 3]


@pytest.mark.parametrize(("name", "encoding"), [("Расход", "cp1251"), ("流量", "gbk"), ("温度計", "cp932")])
def test_the_name_that_is_asked_for_tells_the_code_page(load, name, encoding):
    assert load(f"time,{name}\n0,1\n1,2\n".encode(encoding), names=[name]).series[name].values[1] == 2


def test_a_degree_sign_tells_the_code_page(load):
    assert load("time,x\ns,°C\n0,1\n".encode("gbk")).series["x"].unit == "°C"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,x\n", "no rows of data"),
        (bytes(range(256)) * 4 + bytes(99), "not a text file"),
        (b"PK\x03\x04broken", "cannot be read as a workbook"),
        (gzip.compress(b"time,x\n0,1\n", mtime=0)[:-9], "is damaged"),
        ("0,1\n1,2\n", "no header.*--columns"),
        ("time,xx\n0,1\n", "unknown column 'x'"),
        ("time,x,y\n0,,1\n1,,1\n", "no values in the column 'x'"),
        ("a,x\n0,1\n", "no time column.*--time-column"),
        ("time,x,x\n0,1,2\n", "2 columns are named 'x'"),
        ("time,x [m],x [ft]\n0,1,2\n", "'x' could be"),
        ("time,x\n0,1\n1,2,5\n2,3\n", "line 3: 3 fields for 2 columns"),
        ("time,x\n0,1,5\n1,2,5\n", "line 2: 3 fields for 2 columns"),
        ("time,x\n0,1\nsoon,2\n2,3\n", "line 3: cannot read the time 'soon'"),
        ("time,x\nsoon,1.5\n1,2\n2,3\n", "line 2: cannot read the time 'soon'"),
        ("time,x\n0,1\n,2\n2,3\n", "line 3: there is a value but no time"),
        ('time,x,note\n0,1,"a\n1,2,b\n2,3,c\n', "line 2: a quotation mark"),
        ("time;x\n0;1,234\n1;2,345\n", "line 2: '1,234' is ambiguous.*--decimal"),
        ("time;x\n0;1.234\n1;987\n", "'1.234' is ambiguous"),
        ("time,x\n0,1 scoop\n1,2 scoop\n", "line 2: '1 scoop' in 'x' is not a number"),
    ],
)
def test_what_cannot_be_read_is_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content, names=["x"])


def test_options_settle_what_was_refused(load):
    assert load("time;x\n0;1,234\n", decimal=",").series["x"].values[0] == 1.234
    assert load("time;x\n0;1,234\n", decimal=".").series["x"].values[0] == 1234
    assert load("7,0,1\n8,1,2\n", columns=["n", "time", "x"]).series["x"].values.tolist() == [1, 2]
    skipping = load("time,x\n0,1\nsoon,2\n1,2,5\n2,3\n", skip_bad_rows=True)
    assert skipping.series["x"].times.tolist() == [0, 2]
    assert "left out 1 row with an unreadable time, from line 3" in "\n".join(skipping.notes)


def test_a_decimal_mark_that_shows_late_or_in_another_column_counts(load, monkeypatch):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", 30)
    early = "".join(f"{time};1.234;7\n" for time in range(20))
    assert set(load(f"time;x;y\n{early}20;1.234;0,5\n", names=["x"]).series["x"].values) == {1234}


def test_a_row_cut_short_is_not_read_as_a_smaller_number(load):
    recording = load("time,x,y\n0,310.5,1\n1,310.6,1\n2,31")
    assert recording.series["x"].values.tolist() == [310.5, 310.6]
    assert "left out 1 row with fields missing, from line 4" in recording.notes[-1]


def test_words_are_bad_values_and_empty_cells_are_no_values(load):
    words = ["Bad", "I/O Timeout", "[-11059] No Good Data For Calculation", "NaN", "inf", "#DIV/0!"]
    rows = "".join(f"{time},{word},1\n" for time, word in enumerate(["1", "", *words, "On"]))
    series = load("time,x,y\n" + rows, names=["x"]).series["x"]
    assert series.times.tolist() == [0, *range(2, 9)]
    assert np.array_equal(series.values, [1, *[np.nan] * 6, 1], equal_nan=True)
    assert [series.verdicts[code] for code in series.points["verdict"][1:-1]] == [("bad", w) for w in words]


@pytest.mark.parametrize("header", ["time,x\ns,°C", "time,x [degC]", "time,x (C)", "time,x\n(s),(°C)"])
def test_the_unit_of_the_file_wins_and_that_is_told(load, header):
    recording = load(f"{header}\n0,20\n1,30\n", names=["x"])
    assert recording.in_unit("x", "K", "degC").values.tolist() == pytest.approx([293.15, 303.15])
    assert len(recording.notes) == 1
    assert recording.in_unit("x", "K").values[0] == pytest.approx(293.15)
    assert "not K; converted" in recording.notes[-1]
    with pytest.raises(InputError, match=r"cannot be converted to bar.*--ignore-units"):
        recording.in_unit("x", "bar")
    assert load(f"{header}\n0,20\n", names=["x"], ignore_units=True).in_unit("x", "bar").values[0] == 20


@pytest.mark.parametrize("signal", [{}, {"unit": "barg"}, {"unit": "kPa", "gauge": True}])
@pytest.mark.parametrize(
    ("unit", "value"),
    [("bar", 2), ("kPa", 200), ("bar(g)", 2), ("PSIG", 29.00755), ("bara", 3.01325), ("bar abs", 3.01325)],
)
def test_a_model_in_barg_neither_loses_nor_gains_an_atmosphere(load, signal, unit, value):
    recording = load(f"time,p [{unit}]\n0,{value}\n", names=["p"])
    assert recording.in_unit("p", "barg", Conditioning(**signal)).values[0] == pytest.approx(2)


def test_gauge_pressures_and_unknown_units(load):
    recording = load("time,p [barg],q [bar],r [scoops]\n0,1,1,1\n", names=["p", "q", "r"])
    assert recording.in_unit("p", "Pa").values[0] == pytest.approx(201325)
    assert recording.in_unit("q", "Pa", Conditioning(unit="barg")).values[0] == pytest.approx(201325)
    assert recording.in_unit("r", "g", "kg").values[0] == pytest.approx(1000)
    assert "'scoops' is not known; read as kg" in recording.notes[-1]


def test_a_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy hh:mm"}) as book:
        book.add_worksheet("About").write_row(0, 0, ["Made by", "the historian"])
        for title, factor in (("March", 1), ("April", 2)):
            sheet = book.add_worksheet(title)
            sheet.write(0, 0, "Reactor 1")
            sheet.write_row(2, 1, ["Time", "x", title])
            for row, value in enumerate([1.23456789012e-11 * factor, "Bad", 1.234]):
                sheet.write_row(3 + row, 1, [datetime.datetime(2024, 3, 1, 0, 0, 6 * row), value, row])
    with pytest.raises(InputError, match="March, April; choose one with --sheet"):
        read([path], ["x"])
    series = read([path], ["x"], DataSettings(sheet="April")).series["x"]
    assert series.times.tolist() == [1709251200, 1709251206, 1709251212]
    assert np.array_equal(series.values, [2.46913578024e-11, np.nan, 1.234], equal_nan=True)
    assert read([path], ["March"]).series["March"].values.tolist() == [0, 1, 2]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    values=st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=6),
    style=st.sampled_from([",.3f", ".3f", ",.0f", ".2e", ",.1f"]),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_numbers_are_read_rightly_or_refused(load, values, style, marks):
    texts = [format(value, style) for value in values]
    rows = [f"{time};{text.translate(str.maketrans(',.', marks))}" for time, text in enumerate(texts)]
    try:
        found = load("\n".join(["time;x", *rows]), names=["x"]).series["x"].values.tolist()
    except InputError as error:
        assert "--decimal" in str(error)
    else:
        assert found == [float(text.replace(",", "")) for text in texts]
