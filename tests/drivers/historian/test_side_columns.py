"""A column that could change the result has its meaning, or stops the reading with its name."""

import random
import string

import numpy as np
import pytest

from softgauge_drivers.historian import cells
from softgauge_estimators.errors import InputError

TAGS = ["flow", "temp", "level"]
COUNT = 30
FLAGGED = [12, 13, 14]
RANDOM = np.random.default_rng(0)
VALUES = {tag: (20 + 10 * i + RANDOM.normal(0, 0.1, COUNT)).round(2) for i, tag in enumerate(TAGS)}
QUALITIES = [
    ("Good", "Bad"), ("OK", "Fault"), ("192", "0"), ("192.0", "24.0"), ("0", "2150694912"),
    ("Gut", "Schlecht"),
    ("", "Bad"), ("Good", "I/O Timeout"), ("正常", "故障"), ("hyvä", "huono"), ("G", "B"), ("", "X"),
]  # fmt: skip
FLAGS = [("1", "0"), ("0", "1"), ("True", "False"), ("false", "true")]


def stamp(second):
    return f"2024-03-05 13:{second // 60:02}:{second % 60:02}"


def wide(offset=0, shift=0.0):
    return [
        {"time": stamp(6 * row + offset)} | {tag: f"{VALUES[tag][row] + shift:.2f}" for tag in TAGS}
        for row in range(COUNT)
    ]


def long(rows):
    return [{"time": row["time"], "tag": tag, "value": row[tag]} for row in rows for tag in TAGS]


def text(rows, *added):
    """`added` are a title, a position and the entries."""
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    for title, position, entries in added:
        for line, entry in zip(lines, [title, *entries], strict=True):
            line.insert(position, entry)
    return "".join(",".join(line) + "\n" for line in lines)


def flags(good, bad):
    return [bad if row in FLAGGED else good for row in range(COUNT)]


def bad_rows(recording, tag):
    return np.flatnonzero(np.isnan(recording.series[tag].values)).tolist()


def any_name(chance):
    made_up = "".join(chance.choices(string.ascii_letters, k=7))
    return chance.choice(
        [made_up, made_up, "Qualität", "état", "Einheit", "Anlage", "laatu", "状態", "info", "Unit"]
    )


@pytest.mark.parametrize("seed", range(60))
def test_an_added_quality_has_its_meaning_or_is_named(load, seed):
    chance = random.Random(seed)
    name = any_name(chance)
    form = chance.choice(["long", "row", "tag"])
    # Beside the other tags of a wide table, ones and zeros under an unknown name are just another tag.
    good, bad = chance.choice(QUALITIES + FLAGS * (form != "row"))
    if form == "long":
        entries = [entry if tag == "temp" else good for entry in flags(good, bad) for tag in TAGS]
        content = text(long(wide()), (name, chance.randint(0, 3), entries))
    else:
        name = chance.choice(["temp_{}", "temp ({})", "{}.temp"]).format(name) if form == "tag" else name
        content = text(wide(), (name, chance.randint(0, 4), flags(good, bad)))
    try:
        recording = load(content, names=TAGS)
        recording.in_unit("temp", "degC")
    except InputError as error:
        assert name in str(error)
    else:
        assert bad_rows(recording, "temp") == FLAGGED
        assert bad_rows(recording, "flow") == FLAGGED * (form == "row")


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        ("temp conf", "100", "0"),
        ("Confidence", "100", "0"),
        ("ErrorCode", "0", "17"),
        ("sensor_fault", "0", "1"),
    ],
)
def test_codes_that_their_title_ties_to_the_values_are_named(load, title, good, bad):
    with pytest.raises(InputError, match=f"'{title}'.*--quality-column"):
        load(text(wide(), (title, 3, flags(good, bad))), names=TAGS)


def spoiled(spoil):
    return [row | {"temp": spoil(row["temp"])} if i in FLAGGED else row for i, row in enumerate(wide())]


@pytest.mark.parametrize("seed", range(30))
def test_a_lone_flag_that_goes_with_wild_or_missing_values_is_named(load, seed):
    chance = random.Random(seed)
    name = chance.choice(["XV7", "k", "laatu", "Merker 3"])
    good, bad = chance.choice([*FLAGS, ("", "1"), ("0", "255")])
    spoil = chance.choice([lambda _: "", lambda _: "0", lambda _: "-9999", lambda v: f"{float(v) + 3:.2f}"])
    content = text(spoiled(spoil), (name, chance.randint(0, 4), flags(good, bad)))
    with pytest.raises(InputError, match=f"'{name}'.*'temp' jumps.*--quality-column"):
        load(content, names=TAGS)
    assert len(load(content, names=TAGS, ignore_columns=[name]).series["flow"]) == COUNT
    if good:
        assert (
            bad_rows(load(content, names=TAGS, quality_column=name, good_quality=[good]), "temp") == FLAGGED
        )


@pytest.mark.parametrize(
    ("title", "entries"),
    [
        ("feed_pump", flags("1", "0")),
        ("XV7", ["1"] * 20 + ["0"] * 4 + ["1"] * 6),
        ("XV7", ["1"] * 12 + ["0"] * 18),
        ("XV7", ["0", "0", "1"] * 10),
    ],
)
def test_a_digital_tag_beside_wild_values_is_only_listed(load, title, entries):
    recording = load(text(spoiled(lambda _: "0"), (title, 3, entries)), names=TAGS)
    assert f"not used: {title}" in recording.notes[-1]


def test_a_digital_tag_that_shares_a_gap_is_only_listed(load):
    assert (
        "not used: XV7" in load(text(spoiled(lambda _: ""), ("XV7", 3, flags("0", ""))), names=TAGS).notes[-1]
    )


@pytest.mark.parametrize("seed", range(40))
def test_an_added_unit_has_its_meaning_or_is_named(load, seed):
    chance = random.Random(seed)
    name = any_name(chance)
    unit = chance.choice(["degF", "°F", "F", "K", "deg F"])
    if chance.random() < 0.5:
        others = chance.choice(["", "m3/h", unit])
        entries = [unit if tag == "temp" else others for _ in range(COUNT) for tag in TAGS]
        content = text(long(wide()), (name, chance.randint(0, 3), entries))
    else:
        name = chance.choice(["{}", "temp {}"]).format(name)
        content = text(wide(), (name, chance.randint(0, 4), [unit] * COUNT))
    try:
        found = load(content, names=TAGS).in_unit("temp", "degC").values
    except InputError as error:
        assert name in str(error)
    else:
        assert found == pytest.approx(VALUES["temp"] - 273.15 if unit == "K" else (VALUES["temp"] - 32) / 1.8)


@pytest.mark.parametrize("seed", range(50))
def test_an_added_key_is_named_and_can_be_chosen(load, seed):
    chance = random.Random(seed)
    name = chance.choice([any_name(chance), "batch"])
    first, second = chance.choice([("R1", "R2"), ("1", "2"), ("north", "south"), ("101", "102"), ("A", "B")])
    shape = chance.choice([list, long])
    other = wide(chance.choice([0, 1, 3]), shift=2)
    rows = [(row, first) for row in shape(wide())] + [(row, second) for row in shape(other)]
    if chance.random() < 0.5:
        rows.sort(key=lambda pair: pair[0]["time"])
    content = text([row for row, _ in rows], (name, chance.randint(0, 3), [entry for _, entry in rows]))
    with pytest.raises(InputError, match=f"(?s)'{name}'.*--where"):
        load(content, names=TAGS)
    assert (
        load(content, names=TAGS, where=f"{name}={first}").series["temp"].values.tolist()
        == VALUES["temp"].tolist()
    )


@pytest.mark.parametrize(
    ("title", "entries"),
    [
        ("comment", flags("", "bad weather")),
        ("note", flags("ok", "valve stuck again")),
        ("pump", flags("Running", "Stopped")),
        ("status", flags("Running", "Stopped")),
        ("pump_status", flags("1", "0")),
        ("temp_mode", flags("Auto", "Manual")),
        ("temp_sp", flags("30", "35")),
        ("heartbeat", ["0", "1"] * 15),
        ("cycle", ["B17"] * 20 + ["B18"] * 10),
        ("line", ["A"] * COUNT),
        ("wall_temp", ["Bad"] * COUNT),
        ("counter", [str(180 + row) for row in range(COUNT)]),
        ("operator", flags("Ann", "Bo")),
    ],
)
def test_a_plain_tag_gets_one_short_line(load, title, entries):
    recording = load(text(wide(), (title, 3, entries)), names=TAGS)
    assert recording.in_unit("temp", "degC").values.tolist() == VALUES["temp"].tolist()
    assert [note.split(";")[0] for note in recording.notes[1:]] == [f"file0.csv: not used: {title}"]


@pytest.mark.parametrize("names", [TAGS, None])
@pytest.mark.parametrize("before", [False, True])
@pytest.mark.parametrize("title", ["Quality", "", "Laatu{0}", "{1}_Q", "{1} (Quality)", "Qualité {1}"])
@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), ("192", "8")])
def test_each_tag_has_its_own_quality(load, title, good, bad, before, names):
    added = [
        (title.format(i, tag), 2 + 2 * i - before, flags(good, bad if tag == "temp" else good))
        for i, tag in enumerate(TAGS)
    ]
    recording = load(text(wide(), *added), names=names)
    assert {tag: bad_rows(recording, tag) for tag in recording.series} == {
        "flow": [],
        "temp": FLAGGED,
        "level": [],
    }


def test_options_settle_a_quality_and_a_unit(load):
    content = text(wide(), ("k", 3, flags("hyvä", "huono")), ("u", 3, ["F"] * COUNT))
    recording = load(
        content, names=TAGS, quality_column="temp=k", good_quality=["hyvä"], unit_column="temp=u"
    )
    assert (bad_rows(recording, "temp"), bad_rows(recording, "flow")) == (FLAGGED, [])
    assert (recording.series["temp"].unit, recording.series["flow"].unit) == ("F", None)
    assert len(load(content, names=TAGS, where="k!=huono").series["flow"]) == COUNT - len(FLAGGED)
    with pytest.raises(InputError, match="no row passes --where; 'k' has hyvä, huono"):
        load(content, names=TAGS, where="k=good")


@pytest.mark.parametrize(("title", "good", "bad"), [("temp_x", "", "Bad"), ("status", "0", "0x80310000")])
def test_a_flag_that_first_comes_late_counts(load, monkeypatch, title, good, bad):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", 2000)
    rows = "".join(f"{row},{row}.5,{bad if row == 700 else good}\n" for row in range(800))
    assert bad_rows(load(f"time,temp,{title}\n{rows}", names=["temp"]), "temp") == [700]


def test_a_second_reactor_that_comes_late_is_found(load, monkeypatch):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", 2000)
    rows = "".join(f"{2 * (row % 400) + row // 400},{row}.5,{row // 400}\n" for row in range(800))
    with pytest.raises(InputError, match="--where train=0"):
        load(f"time,temp,train\n{rows}", names=["temp"])


def test_true_and_false_mean_what_their_title_says(load):
    rows = ["x,0,1,True,False", "x,1,2,False,False", "x,2,3,True,True"]
    series = load("\n".join(["Name,Time,Value,Good,Questionable", *rows])).series["x"]
    assert [series.verdicts[code].quality for code in series.points["verdict"]] == [
        "good",
        "bad",
        "uncertain",
    ]


def test_unclear_codes_do_not_matter_where_a_clear_quality_says_the_same(load):
    content = "tag,time,value,Quality,OPCQuality\nx,0,1.5,0,192\nx,1,2.5,1,24\nx,2,3.5,0,192\n"
    assert bad_rows(load(content), "x") == [1]


@pytest.mark.parametrize(
    "content",
    [
        "time,x\n0,950 W\n1,1.2 kW\n2,Bad\n",
        "time,x,x unit\n0,950,W\n1,1.2,kW\n2,Bad,\n",
        "time,x / kW\n0,0.95\n1,1.2\n",
        "time,x {MW}\n0,0.00095\n1,0.0012\n",
        "tag,time,value\nx,0,950W\ny,0,7\nx,1,1.2kW\nx,2,Bad\n",
        'time,"x, kW (logger 7)"\n0,0.95\n1,1.2\n2,Bad\n',
    ],
)
def test_units_in_cells_columns_and_titles(load, content):
    recording = load(content)
    assert recording.in_unit(next(iter(recording.series)), "kW").values[:2] == pytest.approx([0.95, 1.2])


def test_a_letter_after_one_number_is_no_unit(load):
    assert bad_rows(load("time,x\n0,1\n1,2 L\n2,3\n"), "x") == [1]


@pytest.mark.parametrize(
    ("title", "scale"), [("ms", 1000), ("Bruchteil", 1000), ("part", 10**6), ("cs", 100)]
)
def test_a_column_of_fractions_completes_the_stamps(load, title, scale):
    rows = "".join(f"{row},{stamp(row // 5)},{row % 5 * scale // 5},{row}.5\n" for row in range(20))
    times = load(f"n,time,{title},x\n{rows}", names=["x"]).series["x"].times
    assert np.diff(times) == pytest.approx([0.2] * 19, abs=1e-6)


def test_options_without_effect_are_told(load):
    idle = {
        "sheet": "A",
        "date_order": "dmy",
        "good_quality": ["1"],
        "where": "unit=2",
        "files": {"*.dat": {}},
    }
    notes = load(text(wide()), names=TAGS, timezone="UTC", **idle).notes
    assert notes[-1] == (
        "no effect on these files: --sheet, --date-order, --good-quality, --where unit=2, "
        '[data.files."*.dat"]'
    )


@pytest.mark.parametrize("names", [["y"], None])
@pytest.mark.parametrize("kind", ["sine", "levels", "two levels"])
def test_the_input_of_a_plant_test_is_no_key(load, names, kind):
    chance = np.random.default_rng(1)
    moves = {
        "sine": np.round(50 + 50 * np.sin(np.arange(600) * np.pi / 10)),
        "levels": chance.integers(0, 8, 600),
        "two levels": chance.integers(0, 2, 600),
    }[kind]
    rows = "".join(
        f"{row},{move},{2 * move + chance.normal(0, 0.01):.3f}\n" for row, move in enumerate(moves)
    )
    assert len(load(f"time,u,y\n{rows}", names=names).series["y"]) == 600


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,x,,y,\n,Value,Quality,Value,Quality", "{t},{v},{q},7.5,192"),
        ("time,x,Unit,Q,y,Unit,Q", "{t},{v},K,{w},7.5,kg,Good"),
        ("Unit,K,kg,\ntime,x,y,x_valid", "{t},{v},7.5,{b}"),
        ("time,tag,value,state", "{t},x,{v},{q} - {w}"),
    ],
)
def test_other_places_for_a_quality(load, header, row):
    rows = [
        row.format(t=stamp(6 * i), v=VALUES["temp"][i], q=192 * (w == "Good"), w=w, b=w == "Good")
        for i, w in enumerate(flags("Good", "Bad"))
    ]
    recording = load("\n".join([header, *rows]), names=["x"])
    assert bad_rows(recording, "x") == FLAGGED
    assert recording.series["x"].unit == ("K" if "Unit" in header else None)
