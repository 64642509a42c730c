"""The manual is true: its commands run, its configurations load and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import tomlkit

from softgauge_drivers.source import PROTOCOLS
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.plants import PLANTS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
STORIES = {"tutorial.md"}  # builds its files step by step, and has a test of its own
# A page cannot bring the reader's keys and passwords along.
SITE_FILES = re.compile(
    r"\.(pem|der|key|crt)\b|environment variable|certificate|cannot read|no such file", re.I
)


def blocks(page, language):
    if page.name in STORIES:
        return []
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def lay_out(page, folder):
    """The examples, and each Python block of the page under the name in its first line, if it has one."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    for number, code in enumerate(blocks(page, "python")):
        named = re.match(r"# (\w+\.py)\n", code)
        (path := folder / (named[1] if named else f"block_{number}.py")).write_text(code)
        yield path


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh") or blocks(p, "python")], ids=name)
def test_commands_and_code_run(page, tmp_path):
    script = [f"python {path.name}" for path in lay_out(page, tmp_path)] + blocks(page, "sh")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", "\n".join(script)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def completed(fragment, softgauge):
    """A fragment inside the configuration that `init` prints for its plant."""
    sensors, sources = fragment.get("sensors") or {"r101": {}}, {}
    for sensor in sensors.values():
        plant = sensor.setdefault("model", "cooled_cstr" if "valve_command" in str(sensor) else "cstr")
        base = tomllib.loads(softgauge("init", plant if ".py" not in plant else "cstr").out)
        sources |= base["sources"]
        if ".py" not in plant:
            signals, own = base["sensors"][plant]["signals"], sensor.get("signals", {})
            for key, signal in own.items():
                if not {"source", "value"} & set(signal):
                    own[key] = {"source": "dcs", "node": "nsu=urn:plant;s=tag"} | signal
            sensor["signals"] = signals | own
    return fragment | {"version": 1, "sensors": sensors, "sources": sources | fragment.get("sources", {})}


@pytest.mark.parametrize(
    ("page", "text"),
    [pytest.param(p, text, id=f"{name(p)}-{n}") for p in PAGES for n, text in enumerate(blocks(p, "toml"))],
)
def test_configurations_pass_check(page, text, tmp_path, softgauge):
    list(lay_out(page, tmp_path))
    document = tomllib.loads(text)
    path = tmp_path / "site.toml"
    path.write_text(text if "version" in document else tomlkit.dumps(completed(document, softgauge)))
    outcome = softgauge("check", path)
    problems = outcome.err.splitlines()[1:]
    assert outcome.code == 0 or problems, outcome.err
    assert [each for each in problems if not SITE_FILES.search(each)] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [name(page) for page in PAGES[1:] if f"({name(page)})" not in readme] == []


def test_an_addition_is_one_file_and_one_registration(tmp_path, monkeypatch, softgauge):
    list(lay_out(ROOT / "docs/architecture.md", tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(PLANTS, "tank", "tank:PLANT")
    monkeypatch.setitem(ESTIMATORS, "nudging", "nudging:Nudging")
    monkeypatch.setitem(PROTOCOLS, "textfile", "textfile:TextFileSource")

    assert softgauge("simulate", "tank", "--out", "run.csv").code == 0
    assert softgauge("replay", "tank", "run.csv", "--estimator", "nudging", "--out", "out.csv").code == 0
    assert Path("out.csv").read_text().splitlines()[-1].split(",")[1] == "good"

    site = tomllib.loads(softgauge("init", "tank").out)
    site["sources"] = {"files": {"protocol": "textfile", "url": "."}}
    site["sensors"]["tank"]["signals"] = {
        each: {"source": "files", "file": each} for each in ("level", "inflow")
    }
    Path("site.toml").write_text(tomlkit.dumps(site))
    Path("level").write_text("1.234")
    Path("inflow").write_text("0.01")
    outcome = softgauge("check", "site.toml", "--connect")
    assert (outcome.code, "1.234" in outcome.out) == (0, True)
