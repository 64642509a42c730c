"""Every plant's defaults on runs with random disturbances. `pytest -rP` shows the figures of the docs."""

import numpy as np
import pytest

from softgauge_estimators.plants import load_plant
from tests.estimators.plants.drawn import drawn_run
from tests.estimators.plants.runs import estimate, lost_utility

pytestmark = pytest.mark.slow
SEEDS = range(100, 105)
PROFILE = tuple(name for name in load_plant("column").build().states if name.startswith("x_"))
GASIFIER = {("y_h2_dry",): 0.002, ("c_char",): 0.7, ("fluidization_number",): 0.023}
SLACK = 1.1
"""Every limit is the largest error in docs/evidence.md. This allows for the rounding of that figure."""


@pytest.mark.parametrize(
    ("plant", "options", "transient", "limits"),
    [
        ("cooled_cstr", {}, 120, {("c_a",): 0.29}),
        ("column", {}, 1800, {PROFILE: 0.002}),
        ("column", {"thermometers": [10, 3]}, 1800, {PROFILE: 0.005}),
        ("gasifier", {}, 300, GASIFIER),
    ],
)
def test_continuous_plants(plant, options, transient, limits):
    runs = [estimate(load_plant(plant).build(**options), drawn_run(plant, seed)) for seed in SEEDS]
    for names, limit in limits.items():
        errors = [found.rmse(*names, after=transient) for found in runs]
        print(names[0], np.round(errors, 5), "good", np.round([found.good_share() for found in runs], 4))
        assert max(errors) < SLACK * limit
    assert np.mean([found.good_share() for found in runs]) >= 0.99


@pytest.mark.parametrize("seed", SEEDS)
def test_digester(seed):
    found = estimate(load_plant("digester").build(), drawn_run("digester", seed))
    print("x2", error := found.rmse("x2", after=20 * 86400))
    assert (np.abs(found.error("x2")) < 4 * found.sds["x2"]).all()
    assert found.good_share() >= 0.99 and error < SLACK * 0.0012


def test_batches():
    figures = []
    for seed in SEEDS:
        found = estimate(load_plant("htc").build(), drawn_run("htc", seed))
        figures.append([found.rmse(name, after=1800) for name in ("total_mass", "char_mass")])
        print("total_mass, char_mass", figures[-1], "utility lost", lost_utility(found))
        assert lost_utility(found) < 1e-5 and found.good_share() >= 0.99
    np.testing.assert_array_less(np.max(figures, axis=0), [SLACK * 21, SLACK * 4])
