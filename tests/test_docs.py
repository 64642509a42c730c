"""The manual is true: its commands run, its configurations load and its links lead somewhere.

A `sh` block runs to its end. A `console` block starts servers or talks to them. A `shell` block needs root, a
container engine or the internet, so it is only checked. A `text` block holds no command.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import tomlkit

from softgauge_drivers.source import PROTOCOLS
from softgauge_estimators.observers import ESTIMATORS
from softgauge_estimators.plants import PLANTS
from tests.support import HTTP_CLIENT, ROOT, free_port, started, tool, wait_until

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
STORIES = {"tutorial.md", "learn.md"}  # each builds its files step by step, and has a test of its own
# A page cannot bring the reader's keys and passwords along.
SITE_FILES = re.compile(
    r"\.(pem|der|key|crt)\b|environment variable|certificate|cannot read|no such file", re.I
)


def blocks(page, language):
    if page.name in STORIES and language != "text":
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


def bash(script):
    return ["bash", "-euo", "pipefail", "-c", script]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Terminal:
    """Runs the lines of `console` blocks as they are written, but for the ports."""

    def __init__(self, stack, folder):
        self.stack = stack
        self.folder = folder
        self.ports = {usual: free_port() for usual in (5020, 4841)}

    def enter(self, line):
        for path in self.folder.glob("*.toml"):
            path.write_text(self.with_own_ports(path.read_text()))
        line = line.removesuffix(" &")
        if "--serve" in line:
            self.start(f"{line} --modbus-port {self.ports[5020]} --opcua-port {self.ports[4841]}", 4841)
        elif line.startswith(("softgauge run", "softgauge demo")):
            self.ports[8000] = free_port()
            self.start(f"{line} --http 127.0.0.1:{self.ports[8000]} --opcua 127.0.0.1:0", 8000)
            wait_until(self.has_values)
        else:
            if line.startswith("curl"):
                options = f"{tool('curl')} --disable --noproxy '*' --fail-with-body"
                line = self.with_own_ports(line).replace("curl", options, 1)
            done = subprocess.run(bash(line), capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr

    def with_own_ports(self, text):
        for usual, own in self.ports.items():
            text = re.sub(rf"(127\.0\.0\.1|localhost):{usual}\b", f"127.0.0.1:{own}", text)
        return text

    def start(self, line, usual_port):
        log = self.folder / f"{self.ports[usual_port]}.log"
        process = self.stack.enter_context(started(log, bash(f"exec {line}")))
        wait_until(lambda: process.poll() is not None or is_listening(self.ports[usual_port]))
        assert process.poll() is None, log.read_text()

    def has_values(self):
        """Whether every sensor has stepped on readings from its plant."""
        address = f"http://127.0.0.1:{self.ports[8000]}"
        with httpx.Client(**HTTP_CLIENT) as client:
            metrics = client.get(f"{address}/metrics").text
        qualities = re.findall(r"^softgauge_sensor_quality\S* (\S+)", metrics, re.MULTILINE)
        return qualities and all(float(each) > 0 for each in qualities)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:sh|python|console)")], ids=name)
def test_commands_and_code_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("SOFTGAUGE_TOKEN", raising=False)
    script = [f"python {path.name}" for path in lay_out(page, tmp_path)] + blocks(page, "sh")
    done = subprocess.run(bash("\n".join(script)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    with ExitStack() as stack:
        terminal = Terminal(stack, tmp_path)
        for line in "".join(blocks(page, "console")).replace("\\\n", "").splitlines():
            terminal.enter(line)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "shell")], ids=name)
def test_installation_commands_parse_and_name_what_exists(page):
    script = "".join(blocks(page, "shell"))
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    files = re.findall(r"(?<= )(?:deploy/\S+|constraints\.txt)", script)
    assert [each for each in files if not (ROOT / each).exists()] == []
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"\bmake ([\w-]+)", script)) <= set(targets)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_command_hides_in_a_text_block(page):
    command = r"^(?:\$ |(?:softgauge|curl|make|python3?|pip|docker|kubectl|systemctl) ).*"
    assert re.findall(command, "".join(blocks(page, "text")), re.MULTILINE) == []


def test_every_picture_is_shown():
    manual = "".join(page.read_text() for page in PAGES)
    assert [
        each.name for each in (ROOT / "docs/images").iterdir() if f"images/{each.name}" not in manual
    ] == []


@pytest.mark.slow
def test_a_picture_can_be_drawn_again(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs/figures.py", "quality", "--out", tmp_path], check=True)
    assert (tmp_path / "quality.png").read_bytes().startswith(b"\x89PNG")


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
