"""A model file imports the modules beside it, and only it does."""

import sys
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import pytest

from softgauge import InputError
from softgauge_estimators.loading import load_model

TANK = """\
from softgauge import Model
def model():
    {line}
    model = Model("tank")
    level = model.state("level", "m", initial=1)
    model.derivative(level, model.input("flow", "m/s") - model.parameter("leak", "1/s", LEAK) * level)
    model.measure(level, noise=0.01)
    return model
"""


def lay_out(folder, files, line="from plant_data import LEAK"):
    for name, text in (files | {"tank.py": TANK.format(line=line)}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def leak(folder):
    return load_model("tank.py:model", folder).parameters["leak"].value


@pytest.mark.parametrize(
    ("file", "others", "line"),
    [
        ("plant_data.py", {}, "from plant_data import LEAK"),
        ("deeper.py", {"plant_data.py": "from deeper import LEAK"}, "from plant_data import LEAK"),
        ("kit/data.py", {"kit/__init__.py": "from .data import LEAK"}, "from kit import LEAK"),
        ("kit/data.py", {}, "from kit.data import LEAK"),
    ],
)
def test_each_folder_has_its_own_modules(tmp_path, file, others, line):
    folders = [lay_out(tmp_path / str(n), others | {file: f"LEAK = {n}"}, line) for n in (1, 2)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(leak, folders * 4)) == [1, 2] * 4
    (folders[0] / file).write_text("LEAK = 3")
    assert leak(folders[0]) == 3
    with pytest.raises(InputError, match=r"tank\.py, line 3: ModuleNotFoundError"):
        leak(lay_out(tmp_path / "alone", {}, line))
    assert not list(tmp_path.rglob("__pycache__"))


def test_a_loaded_namesake_neither_wins_nor_is_lost(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plant_data", theirs := ModuleType("plant_data"))
    assert leak(lay_out(tmp_path, {"plant_data.py": "LEAK = 2"})) == 2
    assert sys.modules["plant_data"] is theirs


def test_the_standard_library_and_packages_are_not_hidden_by_chance(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    files = {"colorsys.py": "1 / 0", "numpy/notes.txt": ""}
    line = "import colorsys, numpy; LEAK = numpy.float64(colorsys.ONE_THIRD)"
    assert leak(lay_out(tmp_path, files, line)) == 1 / 3


@pytest.mark.parametrize(
    ("text", "cause"), [("\nLEAK = 1 / 0", "ZeroDivisionError"), ("\nLEAK = = 1", "invalid")]
)
def test_a_mistake_in_a_neighbour_is_placed_there(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"plant_data\.py, line 2: {cause}"):
        leak(lay_out(tmp_path, {"plant_data.py": text}))


@pytest.mark.slow
def test_worker_processes_import_them_too(tmp_path, softgauge):
    for name, value in (("slow", 0.1), ("fast", 0.2)):
        lay_out(tmp_path / name, {"plant_data.py": f"LEAK = {value}"})
    sensors = "".join(f'[sensors.{name}]\nmodel = "{name}/tank.py:model"\n' for name in ("slow", "fast"))
    (site := tmp_path / "site.toml").write_text(f"version = 1\n{sensors}")
    (data := tmp_path / "run.csv").write_text(
        "time,flow,level\n" + "".join(f"{t},0.1,1\n" for t in range(60))
    )
    options = ["--sensor", "*", "--estimator", "open_loop", "--jobs", 2, "--out", tmp_path / "out"]
    assert softgauge("replay", site, data, *options).code == 0
    last = [(tmp_path / f"out/{name}.csv").read_text().splitlines()[-1] for name in ("slow", "fast")]
    assert [float(row.split(",")[2]) for row in last] == pytest.approx([1, 0.5], abs=1e-3)
