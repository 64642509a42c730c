"""File formats, damaged files and limits."""

import bz2
import gzip
import io
import lzma
import zipfile
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
import xlsxwriter

from softgauge_drivers.historian import cells, packing, parquet
from softgauge_estimators.errors import InputError

START = datetime(2024, 3, 5, 23, 59, 54, tzinfo=UTC)
MOMENTS = [START + timedelta(seconds=6 * row) for row in range(3)]
VALUES = [1.234, 22.5, -3.25]
ROWS = list(zip(MOMENTS, VALUES, strict=True))


def lines(header, row):
    return header + "\n" + "".join(row.format(t=moment, v=value) + "\n" for moment, value in ROWS)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def as_parquet(columns):
    buffer = io.BytesIO()
    pl.DataFrame(columns).write_parquet(buffer)
    return buffer.getvalue()


PLAIN = lines("time,x", "{t:%F %T},{v}")
SAME = {
    "zip": zipped(readme="about", data=PLAIN),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "Parquet": as_parquet({"time": MOMENTS, "x": VALUES, "list": [[1], [2], []], "0": [b"\xff"] * 3}),
    "Parquet, long": as_parquet(
        {"tag": ["x"] * 3, "t": MOMENTS, "value": pl.Series(VALUES, dtype=pl.Float32)}
    ),
    "Parquet in a zip": zipped(data=as_parquet({"time": MOMENTS, "x": VALUES})),
    "HTML": lines("<html><table><tr><th>time<th><b>x</b>", "<tr><td>{t:%F %T}</td><td>&nbsp;{v}</td></tr>"),
    "XML": lines(
        '<?xml version="1.0"?><Workbook><Table><Row><Cell>time</Cell><Cell ss:Index="3">x</Cell></Row>',
        "<Row><Cell><Data>{t:%FT%T}</Data></Cell><Cell/><Cell><Data>{v}</Data></Cell></Row>",
    ),
    "fixed width": lines(
        f"NAME  {'TS':>20}   VALUE\n----- {'-' * 20} -------", "x     {t:%d-%b-%y %T}.0 {v:7}"
    ),
    "spaces": lines("time x", "{t:%F %T} {v}"),
    "wide spaces": lines("Local time      x   other tag", "{t:%F %T}   {v}   1"),
    "DataLink": lines(
        "y,,x,\nNumber of Values:,3,Number of Values:,3", "{t:%F} 01:00:{t:%S},7,{t:%F %T},{v}"
    ),
    "DataLink, names above values": lines(",x,,y", "{t:%F %T},{v},{t:%F} 01:00:{t:%S},7"),
    "DataLink, one tag": lines("x,\nNumber of Values:,3", "{t:%F %T},{v}"),
    "a time and a quality for each tag": lines(
        "Time,y,Status,Time,x,Status", "{t:%F %T},7,Bad,{t:%F %T},{v},Good"
    ),
    "Home Assistant": lines("entity_id,state,last_changed", "sensor.x,{v},{t:%FT%T}.000Z"),
    "long, in Finnish": lines("Aika;Mittaus;Arvo", "{t:%F %T};x;{v}"),
    "value and quality in brackets": lines("time,x (Value),x (Quality)", "{t:%F %T},{v},192"),
    "padded signs": lines("time,x", "{t:%F %T},{v:=+9}"),
    "24:00": PLAIN.replace("2024-03-06 00:00:00", "2024-03-05 24:00:00"),
    "German month": lines("time,x", "{t:%d}-Mär-24 {t:%T},{v}"),
    "AM and PM apart": lines("date,time,half,x", "{t:%F},{t:%I:%M:%S},{t:%p},{v}"),
    "Java": lines("time,x", "{t:%a %b %d %T} UTC {t:%Y},{v}"),
    "C": lines("time,x", "{t:%a %b %e %T %Y},{v}"),
    "JavaScript": lines("time,x", "{t:%a %b %d %Y %T} GMT+0000 (Greenwich Mean Time),{v}"),
    "NUL at the end": PLAIN + "\0" * 5000,
    "NUL after half a row": PLAIN.replace(
        "2024-03-06 00:00:00", "2024-03-05 23:59:57,2" + "\0" * 99 + "2024-03-06 00:00:00"
    ),
    "NUL in UTF-16": (PLAIN + "\0" * 500).encode("utf-16"),
}


@pytest.mark.parametrize("block", [cells.BLOCK_CHARACTERS, 50])
@pytest.mark.parametrize("form", SAME)
def test_the_same_values(load, monkeypatch, form, block):
    monkeypatch.setattr(cells, "BLOCK_CHARACTERS", block)
    monkeypatch.setattr(parquet, "_BLOCK_CELLS", block // 10)
    recording = load(SAME[form], names=["x"])
    assert recording.series["x"].times.tolist() == [moment.timestamp() for moment in MOMENTS]
    assert recording.series["x"].values.tolist() == VALUES
    assert ("NUL" in form) == any("NUL padding" in note for note in recording.notes)


def test_names_of_zones(load):
    recording = load(
        "time,x\n2024-10-27 02:59:00 CEST,1\n2024-10-27 02:00:00 CET,2\n2024-10-27 03:01:00 GMT+2,3\n"
    )
    start = datetime(2024, 10, 27, 0, 59, tzinfo=UTC).timestamp()
    assert (recording.series["x"].times - start).tolist() == [0, 60, 120]
    assert recording.time_form.text(start) == "2024-10-27 02:59:00 CEST"
    assert load("time,x\n2024-10-27 08:59:00 CST,1\n", timezone="Asia/Shanghai").series["x"].start == start
    assert load('"Time, GMT+02:00",x\n2024-10-27 02:59:00,1\n', timezone="UTC").series["x"].start == start


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"%PDF-1.7\n", "a PDF document"),
        ('[{"time": 0, "x": 1}]', "is JSON"),
        (zipped(a=PLAIN, b=PLAIN), r"several files \(a, b\)"),
        (SAME["Parquet"][:-30], "damaged Parquet"),
        (SAME["xz"][:-30], "is damaged"),
        ("<html><body>Please log in</body></html>", "has no table"),
    ],
)
def test_a_refusal_names_its_cause(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content, names=["x"])


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, lambda content: zipped(data=content)])
def test_the_limit_on_the_unpacked_size(load, monkeypatch, pack):
    monkeypatch.setattr(packing, "ALWAYS_UNPACKED_BYTES", 1_000_000)
    with pytest.raises(InputError, match="more than 1 MB and more than 200 times its size"):
        load(pack(b"time,x\n" + b"0,1\n" * 500_000))


def test_a_stray_cell_far_from_the_table(load):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "x"])
        sheet.write(1_000_000, 200, 1)
    with pytest.raises(InputError, match="Delete stray cells"):
        load(buffer.getvalue())


@pytest.mark.parametrize("row", ["{0},1", "2,{0}", "2,{0}x,", "2,1,{0}"])
@pytest.mark.parametrize("before", [1, 400])
def test_a_huge_cell_is_quoted_briefly(load, row, before):
    rows = "".join(f"{time - 500},1.5,Good\n" for time in range(before))
    try:
        recording = load(
            f"time,x,quality\n{rows}{row.format('9' * 10**6)},\n3,1.5,Good\n".replace(",,", ","), names=["x"]
        )
    except InputError as error:
        said = [str(error)]
    else:
        said = [*recording.notes, *(verdict.reason or "" for verdict in recording.series["x"].verdicts)]
    assert max(map(len, said)) < 500


def stamped(years, pattern="%F %T"):
    moments = (START.replace(year=year) + timedelta(seconds=6 * row) for row, year in enumerate(years))
    return "time,x\n" + "".join(f"{moment:{pattern}},{row}.5\n" for row, moment in enumerate(moments))


@pytest.mark.parametrize("year", [2062, 2023, 2004])
@pytest.mark.parametrize("rows", [[0], [9], [9, 10], [19]])
def test_a_mistyped_year_is_named_or_left_out(load, year, rows):
    content = stamped([year if row in rows else 2024 for row in range(20)])
    with pytest.raises(InputError, match=f"line {rows[0] + 2}: the time '{year}-.*mistyped"):
        load(content)
    assert len(load(content, skip_bad_rows=True).series["x"]) == 20 - len(rows)


def test_two_campaigns_a_year_apart_are_no_mistake(load):
    assert len(load(stamped([2023] * 8 + [2024] * 12)).series["x"]) == 20


@pytest.mark.parametrize(
    ("pattern", "cause"), [("%F %R", "lost their seconds"), ("%F", "lost their time of day")]
)
def test_stamps_too_coarse_for_the_rows(load, pattern, cause):
    content = stamped([2024] * 20, pattern)
    with pytest.raises(InputError, match=f"{cause}.*--row-period"):
        load(content)
    assert len(load(content, row_period=6).series["x"]) == 20


def test_rows_of_unequal_width_are_found_among_many_unread_columns(load):
    header = "time,x" + "".join(f",c{column}" for column in range(20))
    rows = [f"{row},1.5" + f",{row}.5" * 20 for row in range(40)]
    assert len(load("\n".join([header, *rows]), names=["x"]).series["x"]) == 40
    rows[30] = rows[30].replace("1.5", "1,5")
    rows[31] = rows[31].rpartition(",")[0]
    with pytest.raises(InputError, match="line 32: 23 fields for 22 columns"):
        load("\n".join([header, *rows]), names=["x"])
