import os

import pytest

from softgauge_drivers.files import whole_file, write_whole
from softgauge_estimators.errors import InputError


def test_a_failure_leaves_the_old_content_and_no_draft(tmp_path):
    out = tmp_path / "out.csv"
    out.write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(out) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert out.read_text() == "old"
    assert list(tmp_path.iterdir()) == [out]


def test_replacing_keeps_the_permissions_and_follows_a_link(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(0o600)
    link.symlink_to(real)
    write_whole(link, "new")
    assert link.is_symlink()
    assert real.read_text() == "new"
    assert real.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_not_overwritten_under_another_name(tmp_path, link):
    source, alias = tmp_path / "data.csv", tmp_path / "alias.csv"
    source.write_text("precious")
    link(source, alias)
    with pytest.raises(InputError, match="it is the input"):
        write_whole(alias, "estimates", [source])
    assert source.read_text() == "precious"


def test_a_folder_or_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="it is a folder"):
        write_whole(tmp_path, "x")
    with pytest.raises(InputError, match="there is no folder"):
        write_whole(tmp_path / "nowhere" / "out.csv", "x")


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_whole(pipe, "through")
    assert os.read(reader, 100) == b"through"
    os.close(reader)
