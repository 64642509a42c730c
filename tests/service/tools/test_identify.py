import json

import numpy as np
import pytest

from tests.support import ROOT, real_data

COLUMNS = ("--input", "valve", "--output", "temperature")


@pytest.fixture
def step_test(tmp_path):
    """A gain of -0.5 K/%, a lag of 60 s and a dead time of 9 s, as a French spreadsheet saves it."""
    time = np.arange(0, 1200, 2)
    valve = 50 + 10 * ((time >= 100) & (time < 600))
    response = sum(size * np.expm1(-np.maximum(time - at - 9, 0) / 60) for at, size in ((100, 5), (600, -5)))
    temperature = 80 + response + 0.05 * np.random.default_rng(0).standard_normal(len(time))
    rows = [
        f"24/03/2025 10:{t // 60:02}:{t % 60:02};{u};{y:.2f}".replace(".", ",")
        for t, u, y in zip(time, valve, temperature, strict=True)
    ]
    path = tmp_path / "test.csv"
    path.write_text("\n".join(["time;valve;temperature", *rows]))
    return path


def test_json_has_the_model_and_the_tunings(softgauge, step_test):
    result = softgauge("identify", step_test, *COLUMNS, "--output-span", 50, 105, "--per-step", "--json")
    found = json.loads(result.out)
    assert (found["gain"], found["time_constant"], found["dead_time"]) == pytest.approx(
        (-0.5, 60, 9), rel=0.03
    )
    assert found["held_back"]["rmse"] == pytest.approx(0.05, rel=0.2)
    assert [(step["time"], step["to"]) for step in found["steps"]] == [(100, 60), (600, 50)]
    by_name = {(each["form"], each["rule"], each["speed"]): each for each in found["tunings"]}
    moderate = by_name["PI", "IMC", "moderate"]
    assert moderate["gain"] == pytest.approx(60 / (-0.5 * 69), rel=0.02)
    assert moderate["gain_percent"] == pytest.approx(0.55 * moderate["gain"])
    assert moderate["robust"]
    assert by_name["P", "ITAE", "aggressive"]["gain_margin"] < moderate["gain_margin"]


def test_text_and_plot(softgauge, step_test, tmp_path):
    plot = tmp_path / "fit.png"
    result = softgauge("identify", step_test, *COLUMNS, "--per-step", "--validate", step_test, "--plot", plot)
    assert result.code == 0
    assert all(
        word in result.out for word in ("second order", "held back", "step at s", "SIMC", "--output-span")
    )
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--input", "vlave", "--output", "temperature"), "did you mean 'valve'"),
        (("--input", "valve", "--output", "valve"), "same column"),
        ((*COLUMNS, "--hold-back", 30), "--hold-back"),
        ((*COLUMNS, "--output-span", 100, 0), "low end first"),
        ((*COLUMNS, "--plot", "fit.doc"), ".png"),
    ],
)
def test_mistakes_are_named(softgauge, step_test, arguments, message):
    result = softgauge("identify", step_test, *arguments)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_a_constant_input_is_refused(softgauge, step_test):
    lines = step_test.read_text().splitlines()
    step_test.write_text("\n".join([lines[0], *lines[51:300]]))
    result = softgauge("identify", step_test, *COLUMNS)
    assert result.code == 2
    assert "never moved" in result.err
    assert "--input-before" in result.err


def test_a_heater_step_predicts_the_other_runs(softgauge):
    """The figures of docs/evidence.md. Holding the first temperature would be 29 to 35 K out."""
    errors = {
        "sin_5_50_run_1": 0.66,
        "sin_5_50_run_2": 1.49,
        "step_50_run_3": 2.44,
        "sin_2_50_run_1": 3.42,
        "sin_50_50_run_1": 3.85,
    }
    fitted, *others = (next(real_data("tclab").glob(f"*_{run}.csv")) for run in ("step_50_run_1", *errors))
    checks = [part for path in others for part in ("--validate", path)]
    result = softgauge(
        "identify", fitted, "--input", "Q1", "--output", "T1", "--input-before", 0, *checks, "--json"
    )
    found = json.loads(result.out)
    assert (found["gain"], found["time_constant"], found["dead_time"]) == pytest.approx(
        (0.772, 152, 15.7), rel=0.01
    )
    assert [each["rmse"] for each in found["validation"]] == pytest.approx(list(errors.values()), abs=0.02)


def test_a_folder_and_one_column_under_two_names_are_refused(softgauge, step_test):
    assert softgauge("identify", ".", *COLUMNS).code == 2
    result = softgauge("identify", step_test, "--input", "valve", "--output", "VALVE")
    assert (result.code, "both be read from the column 'valve'" in result.err) == (2, True)


def test_the_loop_plot_marks_the_margins_of_the_table(softgauge, step_test, tmp_path):
    found = json.loads(
        softgauge("identify", step_test, *COLUMNS, "--loop-plot", tmp_path / "loop.svg", "--json").out
    )
    (loop,) = found["loops"]
    (tuning,) = [
        each for each in found["tunings"] if "{form} {rule} {speed}".format(**each) == loop["controller"]
    ]
    for margin in ("gain_margin", "phase_margin"):
        assert loop[margin] == pytest.approx(tuning[margin], rel=1e-4)
    assert f"gain margin {loop['gain_margin']:.3g}" in (tmp_path / "loop.svg").read_text("utf-8")


def test_a_cascade_on_identified_processes_is_close_to_that_on_the_model(softgauge, tmp_path):
    """Only close: the jacket's response has a pair of zeros, which two lags cannot have."""
    cascade = "--controller", f"{ROOT}/examples/control/cooled_cstr.toml:cascade", "--json"
    softgauge("simulate", "cooled_cstr", "--duration", 1200, "--out", tmp_path / "steps.csv")
    columns = "--input", "valve_command", "--output", "temperature"
    identified = json.loads(softgauge("identify", tmp_path / "steps.csv", *columns, *cascade).out)["loops"]
    linearised = json.loads(softgauge("analyze", "cooled_cstr", *cascade).out)["loops"]
    assert [each["loop"] for each in identified] == [
        "coolant_outlet_temperature, inner",
        "temperature, outer",
    ]
    assert [each["phase_margin"] for each in identified] == pytest.approx(
        [each["phase_margin"] for each in linearised], abs=10
    )
