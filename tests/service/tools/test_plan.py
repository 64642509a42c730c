import csv
import json

import pytest


def test_the_nominal_batch_with_its_files(softgauge, tmp_path):
    outcome = softgauge("plan", "htc", "--out", tmp_path / "plan.csv", "--plot", tmp_path / "plan.svg")
    assert outcome.code == 0 and "Stop after 224.6 min" in outcome.out and "Warning" not in outcome.out
    rows = list(csv.DictReader((tmp_path / "plan.csv").read_text().splitlines()))
    best = max(rows, key=lambda row: float(row["utility_rate"]))
    assert float(best["time"]) == pytest.approx(13476, abs=60)
    assert float(rows[0]["steam_flow"]) == pytest.approx(6.147, rel=5e-3)
    assert "best stop" in (tmp_path / "plan.svg").read_text()


def test_a_configuration_and_set(softgauge, tmp_path):
    (site := tmp_path / "site.toml").write_text(
        'version = 1\n[sensors.b1]\nmodel = "htc"\nparameters = { char_price = 14 }\n'
        'signals.vent_flow = { value = "0 kg/h" }\n'
    )
    found = json.loads(softgauge("plan", site, "--set", "temperature=19.85 degC", "--json").out)
    assert found["stop_time"] / 60 == pytest.approx(207.5, abs=1)
    assert found["variables"]["total_mass"]["end"] == pytest.approx(10000)


@pytest.mark.parametrize(
    ("setting", "warning"),
    [
        ("approach_rate=0.01", "steam_flow runs into its limit"),
        ("char_price=0.1", "no best stop"),
        ("operating_cost=1", "negative even at its best"),
        ("charge_biomass=12000", "no water in the reactor"),
    ],
)
def test_warnings(softgauge, setting, warning):
    assert warning in softgauge("plan", "htc", "--set", setting).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cstr"], "does not run in batches"),
        (["htc", "--set", "char_prize=3"], "did you mean 'char_price'"),
        (["htc", "--set", "char_price"], "NAME=VALUE"),
        (["htc", "--set", "charge_mass=-1"], "outside its bounds"),
        (["htc", "--set", "steam_flow=2"], "the recipe decides"),
        (["htc", "--duration", "3 kg"], "--duration"),
        (["htc", "--plot", "plan.doc"], ".png"),
    ],
)
def test_mistakes(softgauge, arguments, message):
    outcome = softgauge("plan", *arguments)
    assert outcome.code == 2 and message in outcome.err


def test_the_model_file_is_never_written_over(softgauge, tmp_path):
    source = "from softgauge_estimators.plants import load_plant\nmodel = load_plant('htc').build()\n"
    (model := tmp_path / "batch.py").write_text(source)
    (site := tmp_path / "site.toml").write_text('version = 1\n[sensors.b1]\nmodel = "batch.py:model"\n')
    outcome = softgauge("plan", site, "--out", model)
    assert (outcome.code, "it is the input" in outcome.err, model.read_text()) == (2, True, source)
