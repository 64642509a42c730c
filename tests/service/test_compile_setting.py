"""`compile = false` keeps `run` and `replay` away from the compiler, and changes no result."""

import pytest

from softgauge_estimators.native import jit
from tests.service.runtime.support import config, rigged


@pytest.fixture
def compiled(monkeypatch):
    """The compilations that were asked for, after fewer evaluations than usual."""
    asked, compile_now = [], jit.Compilation._compile
    monkeypatch.setattr(jit, "EVALUATIONS_BEFORE_COMPILING", 30)
    monkeypatch.setattr(jit.Compilation, "_compile", lambda self: (asked.append(self), compile_now(self)))
    monkeypatch.setattr(jit.threading.Thread, "start", _at_once(jit.threading.Thread.start))
    return asked


def _at_once(start):
    return lambda thread: thread.run() if thread.name == "compiler" else start(thread)


def test_replay_interprets_unless_the_option_overrules_it(tmp_path, monkeypatch, softgauge, compiled):
    monkeypatch.chdir(tmp_path)
    with jit.compiling("off"):
        softgauge("simulate", "cstr", "--duration", "5 min", "--noise", "--out", "run.csv")
    outputs = set()
    for key, options, expected in (("false", [], False), ("false", ["--compile"], True), ("true", [], True)):
        (tmp_path / "site.toml").write_text(f'version = 1\ncompile = {key}\n[sensors.r]\nmodel = "cstr"\n')
        compiled.clear()
        assert softgauge("replay", "site.toml", "run.csv", "--out", "out.csv", *options).code == 0
        assert any(each.code for each in compiled) == bool(compiled) == expected
        outputs.add((tmp_path / "out.csv").read_text())
    assert len(outputs) == 1


@pytest.mark.parametrize(("key", "expected"), [("compile = false\n", False), ("", True)])
async def test_the_service_compiles_unless_told_not_to(tmp_path, compiled, key, expected):
    async with rigged(tmp_path, key + config()) as rig:
        compiled.clear()  # the rig loads the configuration by itself
        await rig.step(40)
        assert await rig.value() > 0
        assert bool(compiled) == expected
