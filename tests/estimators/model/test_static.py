"""A model with no balance: inputs, learned parameters and outputs."""

import pytest

from softgauge import Frame, InputError, Model, Sample, Sensor


def regression(drift):
    model = Model("static", period="1 min")
    temperature = model.input("temperature", "K", nominal=350)
    bias = model.parameter("bias", "1", 0, sd=1, drift=drift)
    model.output("purity", "1", 0.1 * temperature + bias)
    return model


@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_it_follows_its_inputs_and_learns_from_a_sample(estimator):
    sensor = Sensor(regression(1e-4), estimator)
    for minute in range(100):
        result = sensor.step(Frame(60 * minute, {"temperature": 300 + minute}))
    assert (result.quality, result.estimates["purity"].value) == ("good", pytest.approx(39.9))
    sensor.add_sample(Sample(variable="purity", value=40.4, taken_at=60 * 99, sd=0.01))
    assert sensor.step(Frame(6000, {"temperature": 300})).estimates["purity"].value == pytest.approx(
        30.5, abs=0.02
    )


def test_it_needs_something_to_estimate():
    with pytest.raises(InputError, match="no state and no parameter with a drift"):
        Sensor(regression(None))
