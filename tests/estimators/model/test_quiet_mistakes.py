"""Slips in a model file that Python itself lets through."""

import pytest

from softgauge_estimators.errors import ModelError
from softgauge_estimators.loading import load_model

TANK = """
from softgauge import Model
model = Model("tank", headline="level")
inflow = model.input("inflow", "m/s")
level = model.state("level", "m", initial=1.0, bounds=(0, None))
model.derivative(level, inflow - level)
model.measure(level, noise=0.005)
model.running_if(inflow > 0, "no flow")
model.tune("ekf")
"""


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('headline="level"', 'headline="levl"', "headline: unknown estimate 'levl'"),
        ('"ekf"', '"ekff"', "tune: unknown estimator 'ekff'"),
        ("(0, None)", "0", "line 5: bounds must be"),
        ("0.005", '"5 mm"', "line 7: noise of 'level' must be a bare number"),
        ("inflow > 0", "level > 0", "line 8: running_if cannot use 'level'"),
    ],
)
def test_a_slip_is_named(tmp_path, right, wrong, message):
    (tmp_path / "tank.py").write_text(TANK.replace(right, wrong))
    with pytest.raises(ModelError, match=message):
        load_model("tank.py:model", tmp_path)
