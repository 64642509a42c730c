"""The layouts that historians export."""

import numpy as np
import pytest

from softgauge_drivers.historian.reader import read
from softgauge_drivers.historian.settings import DataSettings
from softgauge_estimators.errors import InputError
from tests.support import real_data

NAN = np.nan
WINCC = """"VarName";"TimeString";"VarValue";"Validity";"Time_ms"
"A";"31.01.24 12:00:00";1,50;1;45322500000,00
"B";"31.01.24 12:00:00";7,00;1;45322500000,00
"A";"31.01.24 12:00:06";0,00;0;45322500069,44
"A";"31.01.24 12:00:12";2,50;1;45322500138,89
"$RT_COUNT$";5;;;
"""
TREND = """A Time,A ValueY,B Time,B ValueY
01/31/2024 12:00:00.000,1.5,01/31/2024 12:00:00.000,7
01/31/2024 12:00:06.000,Bad,,
01/31/2024 12:00:12.000,2.5
"""
FACTORYTALK = """;Date,Time,Millitm,TagIndex,Value,Status,Marker,Internal
01/31/2024,12:00:00,  0,    0,       1.50000000, ,B,         1,
01/31/2024,12:00:00,  0,    1,       7.00000000, ,B,         1,
01/31/2024,12:00:06,  0,    0,       0.00000000,E, ,         1,
01/31/2024,12:00:12,  0,    0,       2.50000000, , ,         1,
"""
TAGNAMES = ";Tagname,TTagIndex,TagType,TagDataTyp\nTank\\A   ,    0,2,1\nTank\\B   ,    1,2,1\n"
ROWS = [("A", 0, 1.5, True), ("B", 0, 7, True), ("A", 6, 0, False), ("A", 12, 2.5, True)]


def tall(header, row, good, bad):
    lines = (row.format(tag, f"2024-01-31 12:00:{s:02}", v, good if ok else bad) for tag, s, v, ok in ROWS)
    return "\n".join([header, *lines])


LAYOUTS = {
    "WinCC log": [WINCC],
    "trend export": [TREND.encode("utf-16")],
    "FactoryTalk": [FACTORYTALK, TAGNAMES],
    "FactoryTalk, names below": [FACTORYTALK + "\n" + TAGNAMES],
    "FactoryTalk, names above": [TAGNAMES + "\n" + FACTORYTALK],
    "Ignition tall": [
        tall("path,value,quality,timestamp", "[default]Tank/{0},{2},{3},{1}", "Good", "Bad_Stale")
    ],
    "classic OPC codes": [tall("tag,time,value,quality", "{},{},{},{}", 192, 0)],
    "OPC UA codes": [tall("tag,time,value,status", "{},{},{},{}", 0, "0x80310000")],
    "old Grafana": [tall("Series;Time;Value", "{0};{1};{3}{2}", "", "Bad ").replace("Bad 0", "null")],
    "Ignition wide": [
        "t_stamp,Tank/A,Tank/B\n1706702400000,1.5,7\n1706702406000,Bad,\n1706702412000,2.5,\n",
    ],
    "quality beside each tag": [
        "time,A,A quality,B\n1706702400,1.5,good,7\n1706702406,0,bad,\n1706702412,2.5,good,\n"
    ],
    "quality of the row": [
        "time,A,B,Quality\n1706702400,1.5,7,Good\n",
        "time,A,Status\n1706702406,0,Bad\n1706702412,2.5,Good\n",
    ],
    "a file a tag, in parts that overlap": [
        "time,A\n2024-01-31 12:00:06,Bad\n2024-01-31 12:00:12,2.5\n",
        "Zeit;B\n31.01.2024 12:00;7\n",
        "time,A\n2024-01-31 12:00:00,1.5\n2024-01-31 12:00:06,Bad\n",
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(load, layout):
    series = load(*LAYOUTS[layout], names=["A", "B"]).series
    assert series["A"].times.tolist() == [1706702400, 1706702406, 1706702412]
    assert np.array_equal(series["A"].values, [1.5, NAN, 2.5], equal_nan=True)
    assert (series["B"].times.tolist(), series["B"].values.tolist()) == ([1706702400], [7])


def test_wincc_milliseconds_and_the_end_of_logging(load):
    stopped = WINCC + '"$RT_OFF$";"31.01.24 12:00:18";0;2;45322500208,33\n'
    series = load(stopped, time_column="Time_ms").series
    assert list(series) == ["A", "B"]
    assert series["B"].times.tolist() == [1706702400, 1706702418]
    assert series["B"].verdicts[series["B"].points["verdict"][1]] == ("bad", "logging stopped")


def test_factorytalk_milliseconds_count(load):
    assert load(FACTORYTALK.replace(":12,  0", ":12,865"), TAGNAMES).series["Tank\\A"].end == 1706702412.865


def test_quality_codes_that_could_mean_either(load):
    content = tall("tag,time,value,quality", "{},{},{},{}", 0, 1)
    with pytest.raises(InputError, match="--good-quality"):
        load(content)
    assert np.isnan(load(content, good_quality=["0"]).series["A"].values).tolist() == [False, True, False]


def test_an_uncertain_value_keeps_its_number(load):
    series = load(tall("tag,time,value,quality", "{},{},{},{}", 192, 68)).series["A"]
    assert (series.values[1], series.verdicts[series.points["verdict"][1]].quality) == (0, "uncertain")


def test_a_name_that_two_tags_end_in(load):
    with pytest.raises(InputError, match="'A' could be 'one/A' or 'two/A'"):
        load("path,time,value\none/A,0,1\ntwo/A,0,2\n", names=["A"])


def test_two_experiments_are_not_mixed(load):
    with pytest.raises(InputError, match="not parts of one run"):
        load("time,x\n0,1\n1,2\n2,3\n", "time,x\n0,1\n1.01,5\n2,6\n")


def test_experiments_pasted_into_one_file_are_not_blended(load):
    with pytest.raises(InputError, match="after 19 s the time starts again at 0 s"):
        load("time,x\n" + "".join(f"{row % 20},{row}\n" for row in range(40)))


def test_a_repeated_time_keeps_the_last_value_and_says_so(load):
    recording = load("time,x\n0,1\n1,2\n1,3\n")
    assert recording.series["x"].values.tolist() == [1, 3]
    assert "1 time repeated with another value, from 1 s" in recording.notes[-1]


def test_settings_for_one_file_among_several(load):
    files = {"file1.*": {"columns": ["time", "y"], "time_unit": "min"}}
    series = load("time,x\n0,1\n60,2\n", "0,5\n1,6\n", files=files).series
    assert series["x"].times.tolist() == series["y"].times.tolist() == [0, 60]


@pytest.mark.parametrize(
    ("folder", "file", "name", "count", "start", "first", "unit"),
    [
        ("exports", "wwtp_201301.txt", "TSS_line3", 8640, 1356998700, 168.4570313, None),
        ("exports", "skab_other_1.csv", "volume_flow_raterms", 745, 1583077446, 76.0197, None),
        ("exports", "digester_plc_reactor1.csv", "b", 1870, 1524874259, 1090.4, None),
        ("exports", "labview_with_comments.lvm", "Pressão ABS.", 9, 0, 1.833787, "MPa"),
        ("exports", "labview_with_empty_fields.lvm", "Dev0/Ai0 1", 7, 0, -0.011923, None),
        ("yeast", "F4/CO2.dat", "Pressure", 1570, 1606212501, 1.02, "Bar"),
        ("yeast", "F7/CO2.dat", "Concentration", 1538, 1607506884, 0.049, "Vol.%"),
        ("yeast", "F5/online.CSV", "TEMP", 311, 1606731660, 31.905, "°C"),
        ("yeast", "F7/offline.csv", "cX", 25, 1607506740, NAN, None),
        ("ivt", "csphepes.csv", "rna1", 11, 0, 0.081867, None),
        ("tclab", "validation_experiment_env_2_step_50_run_1.csv", "T1", 901, 0, 22.84, None),
    ],
)
def test_real_files(folder, file, name, count, start, first, unit):
    settings = DataSettings(files={"digester*": {"columns": ["n", "time", "a", "b", "c"]}})
    series = read([real_data(folder) / file], [name], settings).series[name]
    assert (len(series), series.start, series.unit) == (count, start, unit)
    assert series.values[0] == pytest.approx(first, nan_ok=True)


def test_every_bad_cell_of_the_wastewater_plant_is_bad():
    series = read([real_data("exports") / "wwtp_201301.txt"]).series
    assert len(series) == 48
    assert sum(np.isnan(each.values).sum() for each in series.values()) == 156_934


@pytest.mark.parametrize(
    ("good", "bad", "settings"),
    [("1", "0", {"good_quality": ["1"]}), ("OK", "Fault", {}), ("Good_NonSpecific", "Bad_CommFailure", {})],
)
def test_a_quality_column_judges_the_whole_row(load, good, bad, settings):
    recording = load(f"time,A,status\n0,1,{good}\n1,2,{bad}\n2,3,{good}\n", names=["A"], **settings)
    assert np.isnan(recording.series["A"].values).tolist() == [False, True, False]


def test_a_status_that_may_or_may_not_be_a_quality_is_settled_by_an_option(load):
    content = "time,A,status\n0,1,1\n1,2,0\n"
    with pytest.raises(InputError, match=r"'status' holds 0, 1.*--good-quality.*--ignore-columns status"):
        load(content, names=["A"])
    assert load(content, names=["A"], ignore_columns="status").series["A"].values.tolist() == [1, 2]


def test_a_match_by_the_end_of_a_tag_path_is_told(load):
    notes = load("time,Jacket/Temperature,Flow [L/s]\n0,1,1\n", names=["temperature", "flow"]).notes
    assert notes[1:] == ["temperature is read from the column 'Jacket/Temperature'"]
