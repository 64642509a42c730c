import logging
import shlex
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from multiprocessing import get_context

import numpy as np
import pytest

from softgauge import Frame, Model, Sample, Sensor, exp
from softgauge.host.compiler import compile_sensors
from softgauge_estimators.plants import load_plant
from tests.service.runtime.support import config, rigged
from tests.support import tool


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """The real compiler behind a script that counts its calls."""
    calls, script = tmp_path / "calls", tmp_path / "counting cc"
    calls.touch()
    script.write_text(f'#!/bin/sh\necho >> "{calls}"\nexec {tool("cc")} "$@"\n')
    script.chmod(0o700)
    monkeypatch.setenv("CC", shlex.quote(str(script)))
    return lambda: len(calls.read_text())


def heater(loss=0.1):
    model = Model("heater")
    x = model.state("x", "K", initial=1, initial_sd=1)
    model.derivative(x, exp(-x) - loss * x)
    model.measure(x, noise=0.1)
    return Sensor(model, "open_loop")


def end_of(sensor):
    return [sensor.step(Frame(time, {"x": 1.0})) for time in range(20)][-1].values


def is_compiled(sensor):
    return {kernel.is_compiled for kernel in sensor.system.hot_kernels} == {True}


def compiled_heater(cache):
    sensor = heater()
    assert compile_sensors([sensor], cache)
    assert is_compiled(sensor)
    return end_of(sensor)


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("cstr", "ekf"),
        pytest.param("cstr", "luenberger", marks=pytest.mark.slow),
        pytest.param("column", "ekf", marks=pytest.mark.slow),
    ],
)
def test_compiled_results_equal_the_plain_ones(name, estimator, tmp_path, builds):
    plant, random = load_plant(name), np.random.default_rng(0)
    plain, compiled = (Sensor(plant.build(), estimator) for _ in range(2))
    twin = compiled.twin()
    assert compile_sensors([compiled], tmp_path / "cache")
    assert is_compiled(twin)
    for number, row in enumerate(islice(plant.simulator(plant.demo_scenario).run(), 120)):
        if 80 < number < 100:
            continue
        frame = Frame(row.time, {n: v if random.random() < 0.9 else np.nan for n, v in row.signals.items()})
        expected, found = plain.step(frame), twin.step(frame)
        assert found.reasons == expected.reasons
        np.testing.assert_allclose([found.values, found.sds], [expected.values, expected.sds], rtol=1e-10)
        if number == 60:
            sample = Sample(
                plain.variables[0].name, 1.001 * found.values[0], row.time, sd=0.01 * found.values[0]
            )
            assert [each.add_sample(sample).status for each in (plain, twin)] == ["applied"] * 2
    assert np.isfinite(found.values).all()


def test_the_cache_serves_the_same_equations_only_and_needs_no_compiler(tmp_path, builds, monkeypatch):
    expected, cache = end_of(heater()), tmp_path / "cache"
    assert compiled_heater(cache) == expected
    first = builds()
    assert compile_sensors([other := heater(loss=0.2)], cache)
    assert builds() > first > 0
    assert end_of(other) == end_of(heater(loss=0.2)) != expected
    monkeypatch.setenv("CC", "no-such-compiler")
    assert compiled_heater(cache) == expected


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [
        ("no-such-compiler", "there is no C compiler"),
        ("false", "false failed"),
        ("'cc", "CC is not a command"),
    ],
)
def test_without_a_working_compiler_it_says_so_once_and_runs(compiler, cause, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CC", compiler)
    sensors = [heater(), heater(loss=0.2)]
    assert not compile_sensors(sensors, tmp_path / "cache")
    (line,) = warnings_in(caplog)
    assert cause in line
    assert end_of(sensors[0]) == end_of(heater())
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize("harm", ["torn", "writable"])
def test_a_library_that_cannot_be_trusted_is_built_again(harm, tmp_path, builds):
    expected, first, cache = compiled_heater(tmp_path / "sound"), builds(), tmp_path / "cache"
    cache.mkdir(0o700)
    for library in (tmp_path / "sound").iterdir():
        content = library.read_bytes()
        (cache / library.name).write_bytes(content[:2000] if harm == "torn" else content)
        (cache / library.name).chmod(0o700 if harm == "torn" else 0o777)
    assert compiled_heater(cache) == expected
    assert builds() == 2 * first


@pytest.mark.parametrize("opened", ["shared", "shared/cache"])
def test_a_cache_that_others_can_write_is_neither_read_nor_written(opened, tmp_path, builds, caplog):
    cache = tmp_path / "shared" / "cache"
    expected, first = compiled_heater(cache), builds()
    stored = {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    (tmp_path / opened).chmod(0o777)
    assert compiled_heater(cache) == expected
    assert builds() == 2 * first
    assert {path: path.stat().st_mtime_ns for path in cache.iterdir()} == stored
    assert len(warnings_in(caplog)) == 1


@pytest.mark.slow
def test_several_processes_fill_one_cache(tmp_path, builds):
    with ProcessPoolExecutor(3, get_context("spawn")) as pool:
        assert list(pool.map(compiled_heater, [tmp_path / "cache"] * 3)) == [end_of(heater())] * 3
    assert {path.suffix for path in (tmp_path / "cache").iterdir()} == {".so"}


def test_replay_compiles_only_when_asked(tmp_path, softgauge, builds, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    data, outs = tmp_path / "data.csv", [tmp_path / f"{name}.csv" for name in ("plain", "flag", "key")]
    softgauge("simulate", "cstr", "--duration", "300", "--noise", "--out", data)
    softgauge("replay", "cstr", data, "--out", outs[0])
    assert not builds()
    softgauge("replay", "cstr", data, "--out", outs[1], "--compile")
    assert len(list((tmp_path / "softgauge").iterdir())) == builds() > 0
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    (target := tmp_path / "plant.toml").write_text('version = 1\ncompile = true\nsensors.r1.model = "cstr"')
    softgauge("replay", target, data, "--out", outs[2])
    assert list((tmp_path / "other" / "softgauge").iterdir())
    plain, *compiled = (np.genfromtxt(out, delimiter=",", skip_header=1) for out in outs)
    np.testing.assert_allclose(compiled, [plain, plain], rtol=1e-10)


def test_the_key_is_true_or_false(tmp_path, softgauge):
    (target := tmp_path / "plant.toml").write_text(
        config().replace("version = 1", 'version = 1\ncompile = "yes"')
    )
    assert "compile: must be true or false" in softgauge("check", target).err


@pytest.mark.parametrize("wanted", [False, pytest.param(True, marks=pytest.mark.slow)])
async def test_the_service_compiles_into_its_state_folder(wanted, tmp_path, builds):
    text = config().replace("version = 1", "version = 1" + "\ncompile = true" * wanted)
    async with rigged(tmp_path, text) as rig:
        assert is_compiled(rig.service.runners["r1"].sensor) == wanted
        assert len(list(rig.service.state_dir.glob("compiled/*.so"))) == builds()
