import pytest

from softgauge_drivers.historian.reader import read
from softgauge_drivers.historian.settings import DataSettings


@pytest.fixture
def load(tmp_path):
    """Write texts or bytes as files and read them as one run."""

    def run(*contents, names=None, **settings):
        paths = [tmp_path / f"file{index}.csv" for index in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(paths, names, DataSettings.parse(settings, "data"))

    return run
