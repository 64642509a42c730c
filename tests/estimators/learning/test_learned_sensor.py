import json
from pathlib import Path

import numpy as np
import pytest

from softgauge import InputError
from softgauge_estimators.learning.building import build_model
from softgauge_estimators.learning.stored import read_learned
from softgauge_estimators.loading import load_model
from tests.estimators.learning.plants import (
    learned_from,
    part,
    response,
    rmse,
    samples_of,
    sensor_of,
    wandering,
)

LATER = slice(1500, None)


@pytest.fixture(scope="module")
def plant():
    """`top` and `bottom` go together, and `bias` has the name of a part of every learned model."""
    rng = np.random.default_rng(0)
    top, own, bias = (wandering(rng, 2000) for _ in range(3))
    tags = {"top": 70 + top, "bottom": 110 + top + 0.2 * own, "bias": bias}
    y = tags["top"] + 1.5 * tags["bottom"] + response(bias, 3, 10) + 0.05 * rng.normal(size=2000)
    learned = learned_from(tags, y[:1500])
    return learned, sensor_of(learned), tags, y


def run(plant, **changes):
    """The later rows, with something added to some tags from their row 100 to 300."""
    _, sensor, tags, _ = plant
    table = part(tags, LATER)
    for name, change in changes.items():
        table[name][100:300] += change
    return sensor.twin().run(table)


def test_it_is_good_in_the_region_that_it_knows_and_its_effects_add_up(plant):
    learned, sensor, _, _ = plant
    result = run(plant)
    (view,) = sensor.model.views
    assert np.mean(result["quality"] == "good") > 0.97
    assert {each.name for each in sensor.variables} == {"y", "top_effect", "bottom_effect", "bias_effect"}
    np.testing.assert_allclose(learned.offset + sum(result[name] for name in view["variables"]), result["y"])


def test_the_band_widens_before_an_input_is_called_outside_its_range(plant):
    result = run(plant, bias=np.linspace(0, 12, 200))
    flagged = next(row for row in range(100, 300) if result["quality"][row] != "good")
    assert "bias is or lately was outside the learned range" in result["reasons"][flagged]
    assert result["y_sd"][flagged - 1] > 1.5 * run(plant)["y_sd"][flagged - 1]
    assert result["y_sd"][299] > 3 * result["y_sd"][flagged - 1]


def test_a_wild_reading_is_flagged_for_as_long_as_it_matters(plant):
    result, usual = run(plant, bias=-9999), run(plant)
    is_good = result["quality"] == "good"
    assert not is_good[104:305].any()
    assert is_good[400:].mean() > 0.95
    assert np.abs(result["y"] - usual["y"])[104:305].max() < 30


def test_a_broken_correlation_is_named_though_each_input_is_in_range(plant):
    _, _, tags, _ = plant
    result = run(plant, top=71.2 - tags["top"][1600:1800], bottom=108.8 - tags["bottom"][1600:1800])
    assert "does not go with the other inputs" in result["reasons"][200]
    assert "top" in result["reasons"][200]
    assert "bias" not in result["reasons"][200]
    assert result["y_sd"][200] > 3 * run(plant)["y_sd"][200]


@pytest.mark.parametrize("lost", ["bottom", "bias"])
def test_a_lost_input_degrades_it(plant, lost):
    y = plant[3][LATER][110:300]
    result = run(plant, **{lost: np.nan})
    estimates, sds = result["y"][110:300], result["y_sd"][110:300]
    assert set(result["quality"][110:300]) == {"uncertain"}
    assert lost in result["reasons"][200]
    assert rmse(estimates, y) < 0.45 * y.std()
    assert np.mean(np.abs(estimates - y) < 1.96 * sds) > 0.88


def test_it_resumes_from_a_checkpoint_with_what_the_samples_taught(plant):
    _, sensor, tags, y = plant
    first, second = sensor.twin(), sensor.twin()
    first.run(part(tags, slice(300)), samples_of(y[:290] + 0.3))
    second.restore(first.save())
    resumed, went_on = (each.run(part(tags, slice(300, 330)))["y"] for each in (second, first))
    np.testing.assert_array_equal(resumed, went_on)
    assert np.mean(resumed - y[300:330]) > 0.15


def test_the_file_holds_the_whole_model(plant, tmp_path):
    learned, sensor, tags, _ = plant
    (tmp_path / "y.json").write_text(learned.text())
    again = sensor_of(read_learned(tmp_path / "y.json"))
    np.testing.assert_allclose(again.run(tags)["y"], sensor.twin().run(tags)["y"], rtol=1e-8)
    assert load_model("y.json", tmp_path).inputs.keys() == build_model(learned).inputs.keys()


def test_a_file_of_version_1_keeps_its_meaning():
    """Worked by hand: 10 + 2 (5 - 3) (1 - exp(-30/20)) + 0.5 exp(-(1 - 0.5)^2 / 2)."""
    learned = read_learned(Path(__file__).with_name("version_1.json"))
    result = sensor_of(learned).run({"flow": np.array([3.0] + [5.0] * 6)})
    assert result["y"][-1] == pytest.approx(13.5487, abs=1e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.update(version=2), "has version 2"),
        (lambda d: d.clear(), "not a model that `softgauge learn` wrote"),
        (lambda d: d["inputs"]["flow"].update(lag=-1), "inputs.flow.lag: must be greater than 0"),
        (lambda d: d["inputs"]["flow"]["expected"].update(slopes={"flw": 1}), "flw"),
        (lambda d: d["nonlinear"].update(heights=[]), "a centre for each height"),
        (lambda d: d["nonlinear"]["coordinates"][0].update(stage=4), "has no stage 4"),
    ],
)
def test_a_spoiled_file_is_refused_with_the_cause(tmp_path, spoil, message):
    document = json.loads(Path(__file__).with_name("version_1.json").read_text())
    spoil(document)
    (tmp_path / "y.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        load_model("y.json", tmp_path)
