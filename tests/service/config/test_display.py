"""How a model and a configuration say what people are shown."""

import pytest

from softgauge import InputError
from softgauge.config.loading import load_config

TANK = """
from softgauge import Model
model = Model("tank")
flow = model.input("flow", "m^3/s", display_unit="m3/h")
volume = model.state("volume", "m^3", initial=1, display_unit="L")
model.derivative(volume, flow)
model.measure(volume, name="gauge", noise=0.01)
model.output("level", "m", volume / 2)
model.show_diagram("tank.svg")
"""


def sensor(tmp_path, table="", model=TANK):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/tank.py").write_text(model)
    (tmp_path / "models/tank.svg").write_text("<svg/>")
    text = f'version = 1\n[sensors.t]\nmodel = "models/tank.py:model"\n[sensors.t.display_units]\n{table}'
    return load_config(tmp_path / "site.toml", text).sensors["t"]


def test_the_configuration_overrides_the_model(tmp_path):
    config = sensor(tmp_path, 'flow = "L/min"\nlevel = "cm"')
    assert config.display_units == {"flow": "L/min", "volume": "L", "gauge": "L", "level": "cm"}
    assert config.model.diagram == tmp_path / "models/tank.svg"


@pytest.mark.parametrize(
    ("table", "model", "message"),
    [
        ('flow = "kg/h"', TANK, "sensors.t.display_units.flow: cannot convert"),
        ("flow = []", TANK, "sensors.t.display_units.flow: a unit is text"),
        ('flw = "L/s"', TANK, "display_units: unknown variable or signal 'flw'"),
        ("", TANK.replace('"L"', '"kg"'), "line 5: display_unit of 'volume': cannot convert"),
        ("", TANK.replace("tank.svg", "tnk.svg"), "line 9: there is no diagram file .*models/tnk.svg"),
        ("", TANK.replace("tank.svg", "tank.py"), "must be an SVG file"),
    ],
)
def test_mistakes(tmp_path, table, model, message):
    with pytest.raises(InputError, match=message):
        sensor(tmp_path, table, model)
