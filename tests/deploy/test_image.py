"""What can be known of the image without building it."""

import json
import re
import shutil
import sys
import tomllib
import zipfile
from importlib import metadata

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.deploy.support import DOCKERFILE, MANIFEST, RUNBOOK, run, validator
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


@pytest.mark.slow
def test_the_wheel_builds_whole_from_what_dockerignore_admits(tmp_path):
    validator("hatchling")
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for name in admitted:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    for source in re.findall(r"(?:COPY|--constraint) (\w\S*)", DOCKERFILE.read_text()):
        assert (tmp_path / source).exists()
    outcome = run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", cwd=tmp_path)
    assert outcome.returncode == 0, outcome.stdout

    (wheel,) = tmp_path.glob("dist/softgauge-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert "softgauge/web/index.html" in shipped
    assert shipped == {
        str(file.relative_to((tmp_path / package).parent))
        for package in PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
        for file in (tmp_path / package).rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }


def test_the_constraints_pin_all_that_the_image_installs():
    validator("hatchling")
    lines = re.findall(r"^(\S+)==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    pins, seen = {canonicalize_name(name): version for name, version in lines}, set()

    def check(requirements, extras):
        for each in map(Requirement, requirements):
            if not each.marker or any(each.marker.evaluate({"extra": extra}) for extra in ("", *extras)):
                assert (pin := pins.get(canonicalize_name(each.name))), f"{each.name}: run `make constraints`"
                assert each.specifier.contains(pin, prereleases=True), f"{each} is pinned to {pin}"
                if each not in seen:
                    seen.add(each)
                    check(metadata.requires(each.name) or [], each.extras)

    check(PROJECT["project"]["dependencies"] + PROJECT["build-system"]["requires"], ())


def test_every_file_names_this_release():
    for path in (DOCKERFILE, MANIFEST, RUNBOOK):
        named = re.findall(r"(?:softgauge(?::|==|/)|-sfn )(\d+\.\d+\.\d+)", path.read_text())
        assert set(named) == {PROJECT["project"]["version"]}, path


def test_the_pod_runs_the_image_as_it_was_made_to_run():
    text = DOCKERFILE.read_text()
    pod = next(yaml.safe_load_all(MANIFEST.read_text()))["spec"]["template"]["spec"]
    user = pod["securityContext"]
    assert f"\nUSER {user['runAsUser']}:{user['runAsGroup']}\n" in text
    default = json.loads(re.search(r"^CMD (.*)", text, re.MULTILINE)[1])
    assert pod["containers"][0]["args"][: len(default)] == default
