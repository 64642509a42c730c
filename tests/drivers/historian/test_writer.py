from datetime import UTC, datetime
from pathlib import Path

import polars as pl
import pytest

from softgauge_drivers.files import write_whole
from softgauge_drivers.historian import writer
from softgauge_drivers.historian.time_form import TimeForm
from softgauge_estimators.errors import InputError, OperationError

ROWS = pl.DataFrame({"time": range(10), "x": [0.1, None] * 5, "quality": ["good", "bad"] * 5})


@pytest.mark.parametrize("held_bytes", [1, 10**6])
@pytest.mark.parametrize(("name", "read"), [("out.csv", pl.read_csv), ("out.parquet", pl.read_parquet)])
def test_chunks_make_one_table(tmp_path, monkeypatch, name, read, held_bytes):
    monkeypatch.setattr(writer, "_BYTES_IN_MEMORY", held_bytes)
    with writer.table_file(tmp_path / name) as append:
        for chunk in ROWS.iter_slices(3):
            append(chunk)
    assert read(tmp_path / name).equals(ROWS)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_interrupted_table_leaves_nothing(tmp_path, name):
    with pytest.raises(KeyboardInterrupt), writer.table_file(tmp_path / name) as append:
        append(ROWS)
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_full_disk_names_the_file(tmp_path, name):
    (tmp_path / name).symlink_to("/dev/full")
    with (
        pytest.raises(OperationError, match=f"{name}: No space"),
        writer.table_file(tmp_path / name) as append,
    ):
        append(ROWS)


def test_only_tables_can_be_parquet(tmp_path):
    with pytest.raises(InputError, match="not available as Parquet"):
        write_whole(tmp_path / "report.parquet", "<html>")


def test_typed_times():
    assert TimeForm("min").typed([90]).to_list() == [90]
    assert TimeForm("stamp", True).typed([60])[0] == datetime(1970, 1, 1, 0, 1)
    assert TimeForm("stamp", True, suffix="+01:00").typed([60])[0] == datetime(1970, 1, 1, 0, 1, tzinfo=UTC)
