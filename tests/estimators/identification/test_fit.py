"""Fits are checked on responses made by SciPy, which shares no code with them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from softgauge_estimators.errors import InputError
from softgauge_estimators.identification.fit import arx, fit_first_order, fit_second_order
from softgauge_estimators.identification.record import PlantTest
from softgauge_estimators.identification.study import each_step, study

TIME = np.arange(1000.0)
INPUTS = {
    "step": 40.0 + 5 * (TIME >= 100),
    "square": 40.0 + 5 * np.sign(np.sin(TIME / 60 - 1)),
    "random": 40.0 + np.repeat(np.random.default_rng(0).choice([-5, 5], 100), 10),
}


def answer(inputs, gain, denominator, dead_time):
    """To a quarter of a sample of dead time."""
    fine = np.concatenate([np.zeros(round(4 * dead_time)), np.repeat(inputs - inputs[0], 4)])
    numerator, denominator, _ = signal.cont2discrete(([1], denominator), 0.25)
    return gain * signal.lfilter(numerator[0], denominator, fine)[: 4 * len(inputs) : 4]


def noise(size, seed=0):
    return size * np.random.default_rng(seed).standard_normal(len(TIME))


def record(inputs, outputs, **more):
    return PlantTest.of(TIME, inputs, TIME, outputs, **more)


@settings(max_examples=20)
@given(
    shape=st.sampled_from(list(INPUTS)),
    gain=st.sampled_from([-3e5, -0.5, 2e-6, 7.0]),
    lag=st.floats(4, 150),
    quarters=st.integers(0, 400),
)
def test_first_order_is_recovered_in_any_units(shape, gain, lag, quarters):
    outputs = 300 * gain + answer(INPUTS[shape], gain, [lag, 1], quarters / 4)
    found = fit_first_order(record(INPUTS[shape], outputs)).process
    assert (found.gain, found.time_constant) == pytest.approx((gain, lag), rel=0.01)
    assert found.dead_time == pytest.approx(quarters / 4, abs=0.1)


@pytest.mark.parametrize("damping", [0.15, 0.6, 1.0, 1.8])
@pytest.mark.parametrize("shape", ["step", "random"])
def test_second_order_is_recovered(damping, shape):
    data = record(INPUTS[shape], answer(INPUTS[shape], 2, [400, 40 * damping, 1], 12.5) + noise(0.01))
    assert fit_second_order(data, fit_first_order(data)).process == pytest.approx(
        (2, 20, 12.5, damping), rel=0.04
    )


def test_noise_biases_arx_but_not_the_refined_fit():
    inputs = INPUTS["random"]
    outputs = answer(inputs, 2, [50, 1], 10) + noise(0.5)
    assert arx(inputs - inputs[0], outputs, 1.0, 10).time_constant < 0.8 * 50
    assert fit_first_order(record(inputs, outputs)).process[:3] == pytest.approx((2, 50, 10), rel=0.03)


def test_the_stated_sd_matches_the_scatter():
    clean = answer(INPUTS["step"], 2, [50, 1], 10)
    fits = [fit_first_order(record(INPUTS["step"], clean + noise(0.5, seed))) for seed in range(20)]
    scores = np.array([(np.array(fit.process[:3]) - (2, 50, 10)) / fit.sds[:3] for fit in fits])
    assert np.sqrt(np.mean(scores**2, axis=0)) == pytest.approx([1, 1, 1], abs=0.45)


def test_uneven_times_gaps_and_an_input_stored_on_change():
    time = np.sort(np.random.default_rng(1).uniform(0, 1000, 400))
    outputs = 3 + 10 * -np.expm1(-np.maximum(time - 112, 0) / 50)
    outputs[200:230] = np.nan
    data = PlantTest.of(np.array([0.0, 100.0]), np.array([40.0, 45.0]), time, outputs)
    assert fit_first_order(data).process[:3] == pytest.approx((2, 50, 12), rel=0.02)


def test_a_record_that_starts_in_a_transient():
    outputs = answer(INPUTS["square"], 2, [50, 1], 10) + 15 * np.exp(-TIME / 50) + noise(0.05)
    assert fit_first_order(record(INPUTS["square"], outputs)).process[:3] == pytest.approx(
        (2, 50, 10), rel=0.02
    )


def test_a_record_that_starts_at_the_step():
    outputs = 20 + 10 * -np.expm1(-np.maximum(TIME - 10, 0) / 50)
    found = fit_first_order(record(np.full(1000, 45.0), outputs, input_before=40.0))
    assert found.process[:3] == pytest.approx((2, 50, 10), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "inputs", [40 + noise(0.1, 99), 40 + 0.001 * (TIME >= 300)], ids=["noise", "tiny step"]
)
@pytest.mark.parametrize("drifting", [False, True])
def test_an_output_that_owes_nothing_to_the_input_is_refused(inputs, drifting, seed):
    outputs = np.cumsum(noise(1, seed)) if drifting else noise(1, seed)
    with pytest.raises(InputError, match="never moved enough"):
        fit_first_order(record(inputs, outputs))


def test_an_integrating_process_is_refused():
    with pytest.raises(InputError, match="levels off"):
        fit_first_order(record(INPUTS["step"], np.cumsum(INPUTS["step"] - 40) / 100 + noise(0.1)))


def test_held_back_data_exposes_a_change_that_the_fit_did_not_see():
    outputs = answer(INPUTS["square"], 2, [20, 1], 5) + noise(0.1)
    honest = study(record(INPUTS["square"], outputs))
    assert honest.held_back.rmses[0] == pytest.approx(0.1, rel=0.15)
    assert not honest.warnings
    upset = study(record(INPUTS["square"], outputs + 6 * (TIME >= 701)))
    assert upset.held_back.rmses[0] == pytest.approx(6, rel=0.02)
    assert "predicted poorly" in upset.warnings[0]


def test_each_step_has_its_own_gain():
    inputs = np.repeat([0.0, 1, 2, 3], 250)
    steps = each_step(record(inputs, answer(inputs**2, 1, [30, 1], 4) + noise(0.01)))
    assert [(step.time, step.before, step.after) for step in steps] == [(250, 0, 1), (500, 1, 2), (750, 2, 3)]
    assert [step.fits[0].process.gain for step in steps] == pytest.approx([1, 3, 5], rel=0.01)
