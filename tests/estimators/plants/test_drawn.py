"""Every plant's defaults on runs that they were not tuned on."""

import numpy as np
import pytest

from softgauge_estimators.plants import load_plant
from tests.estimators.plants.drawn import drawn_run
from tests.estimators.plants.runs import estimate, lost_utility

pytestmark = pytest.mark.slow
SEEDS = range(100, 105)
PROFILE = tuple(name for name in load_plant("column").build().states if name.startswith("x_"))
GASIFIER = {("y_h2_dry",): 0.003, ("c_char",): 1.5, ("fluidization_number",): 0.04}


@pytest.mark.parametrize(
    ("plant", "options", "transient", "limits"),
    [
        ("cooled_cstr", {}, 120, {("c_a",): 0.8}),
        ("column", {}, 1800, {PROFILE: 0.01}),
        ("column", {"thermometers": [10, 3]}, 1800, {PROFILE: 0.01}),
        ("gasifier", {}, 300, GASIFIER),
        ("digester", {}, 20 * 86400, {("x2",): 0.002}),
    ],
)
def test_continuous_plants(plant, options, transient, limits):
    runs = [estimate(load_plant(plant).build(**options), drawn_run(plant, seed)) for seed in SEEDS]
    for names, limit in limits.items():
        assert max(found.rmse(*names, after=transient) for found in runs) < limit
    assert np.mean([found.good_share() for found in runs]) >= 0.99


def test_batches():
    figures = []
    for seed in SEEDS:
        found = estimate(load_plant("htc").build(), drawn_run("htc", seed))
        assert lost_utility(found) < 1e-3 and found.good_share() >= 0.99
        figures.append([found.rmse(name, after=1800) for name in ("total_mass", "char_mass")])
    np.testing.assert_array_less(np.mean(figures, axis=0), [80, 14])
