from functools import cache

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st

from softgauge import Frame, InputError, Model, Sample, Sensor
from tests.estimators.reactor import errors, quiet_rows, rms, rows, run, sensor

REACTOR = sensor()


def deliver(gauge, data, deliveries, offset=0.3):
    """Run with an offset on the coolant thermometer. `deliveries` maps a step to the samples that arrive."""
    results = []
    for index, row in enumerate(data):
        signals = row.signals | {"coolant_temperature": row.signals["coolant_temperature"] + offset}
        results.append(gauge.step(Frame(row.time, signals)))
        for sample in deliveries.get(index, ()):
            gauge.add_sample(sample)
    return results


def drawn(row, sd=5.0):
    return Sample("c_a", row.truth["c_a"], row.time, sd)


@cache
def unaided():
    return deliver(REACTOR.twin(), quiet_rows(800), {})[-1]


STEPS = st.one_of(st.integers(0, 400), st.sampled_from([0, 127, 128, 129, 256]))


@settings(max_examples=15)
@given(
    st.lists(st.tuples(STEPS, st.integers(0, 380)), min_size=1, max_size=3, unique_by=lambda pair: pair[0])
)
def test_late_or_out_of_order_ends_exactly_as_on_time(plan):
    data, on_time, late = quiet_rows(800), {}, {}
    for step, delay in plan:
        on_time.setdefault(step, []).append(drawn(data[step]))
        late.setdefault(step + delay, []).append(drawn(data[step]))
    expected, found = (deliver(REACTOR.twin(), data, each)[-1] for each in (on_time, late))
    assert (found.values, found.sds) == (expected.values, expected.sds)
    assert found.values != unaided().values


def test_two_hourly_samples_remove_an_instrument_offset():
    data, random = rows("upsets_noisy")[:9000], np.random.default_rng(0)
    deliveries = {
        step + 600: [drawn(data[step])._replace(value=data[step].truth["c_a"] + random.normal(0, 5))]
        for step in range(1200, 8400, 1200)
    }
    alone, helped = (
        rms(errors(deliver(REACTOR.twin(), data, each), data)[1800:]) for each in ({}, deliveries)
    )
    assert helped < alone / 3


def test_equals_a_kalman_filter_that_has_the_offset_as_a_state():
    """Without process noise the filter's gain is the same either way, so the two must agree exactly."""
    model = Model("still")
    x = model.state("x", "1", initial=10, initial_sd=1000, drift=0, from_reading=False)
    model.derivative(x, 0)
    model.measure(x, noise=0.5, accuracy=0.3)
    gauge, peer, random = Sensor(model), KalmanFilter(2, 1), np.random.default_rng(0)
    peer.x[0], peer.P = 10, np.diag([1000.0**2, 0.3**2])
    for time in range(20):
        reading = 10.4 + 0.5 * random.normal()
        result = gauge.step(Frame(time, {"x": reading}))
        peer.update(reading, 0.25, np.array([[1.0, 1.0]]))
        if time in (5, 12):
            gauge.add_sample(Sample("x", 10.0, time, 0.1))
            peer.update(10.0, 0.01, np.array([[1.0, 0.0]]))
        if time == 13:
            assert result.values[0] == pytest.approx(peer.x[0, 0], abs=0.01)
            assert 1 <= result.sds[0] / np.sqrt(peer.P[0, 0]) < 2  # the rest is doubt of the model


def test_the_benefit_lasts_where_no_accuracy_is_declared():
    gauge, data = sensor(signals={name: {"accuracy": 0} for name in REACTOR.signals}), quiet_rows(3000)
    results = deliver(gauge, data, {1100: [drawn(data[1000], sd=2)]})
    assert errors(results, data)[1000] > 20
    assert abs(errors(results, data)[-500:].mean()) < 3
    estimates = results[-1].estimates
    assert estimates["conversion"].value == pytest.approx(1 - estimates["c_a"].value / 2114.5)


def test_without_a_covariance_the_samples_give_the_value_and_a_band():
    model = Model("still")
    model.derivative(model.state("x", "1", initial=10), 0)
    gauge, seen = Sensor(model, "open_loop"), []
    for time in range(3):
        seen.append(gauge.step(Frame(time, {})).estimates["x"])
        gauge.add_sample(Sample("x", 12, time))
    assert [each.value for each in seen] == pytest.approx([10, 12, 12], abs=0.1)
    assert seen[0].sd is None
    assert 0.06 < seen[2].sd < seen[1].sd


def test_duplicates_typos_and_withdrawals():
    data = quiet_rows(900)
    good, typo = drawn(data[500]), drawn(data[550])._replace(value=11053.0)
    expected = deliver(REACTOR.twin(), data, {600: [good]})[-1]

    gauge = REACTOR.twin()
    deliver(gauge, data[:700], {600: [good, good], 610: [typo, good], 620: [good._replace(value=1150.0)]})
    assert [each.status for each in gauge.samples] == ["applied", "held", "applied"]
    assert "implausible" in gauge.samples[1].reason
    assert gauge.withdraw_sample(gauge.samples[2].id).status == "withdrawn"
    assert deliver(gauge, data[700:], {})[-1].values == expected.values


def test_a_held_sample_can_be_confirmed():
    gauge, data = REACTOR.twin(), quiet_rows(700)
    surprise = drawn(data[500])._replace(value=1500.0)
    held = deliver(gauge, data[:600], {510: [surprise]})[-1]
    assert gauge.add_sample(surprise._replace(confirmed=True)).status == "applied"
    assert (held.values[0], deliver(gauge, data[600:], {})[-1].values[0]) == pytest.approx(
        (1131, 1500), abs=10
    )


@pytest.mark.parametrize(("variable", "value"), [("c_a", -1.0), ("temperature", 1e90)])
def test_an_impossible_sample_cannot_be_confirmed(variable, value):
    gauge = REACTOR.twin()
    run(gauge, quiet_rows(50))
    record = gauge.add_sample(Sample(variable, value, 60.0, confirmed=True))
    assert (record.status, record.reason[:10]) == ("held", "impossible")


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (Sample("c_a", 1100, 9000), "in the future"),
        (Sample("c_a", 1100, 100), "older than the sensor's sample_buffer of 0.5 h"),
        (Sample("ca", 1100, 2900), "did you mean 'c_a'"),
        (Sample("c_a", float("nan"), 2900), "finite"),
        (Sample("c_a", 1100, 2900, sd=0), "sd above zero"),
    ],
)
def test_refusals(sample, message):
    gauge = sensor(quality={"sample_buffer": "30 min"})
    run(gauge, quiet_rows(500))
    with pytest.raises(InputError, match=message):
        gauge.add_sample(sample)
    assert not gauge.samples


def test_a_sample_from_before_a_reset_is_refused():
    gauge, data = REACTOR.twin(), quiet_rows(60)
    run(gauge, data[:50])
    gauge.reset()
    run(gauge, data[50:])
    with pytest.raises(InputError, match="before the sensor last started"):
        gauge.add_sample(drawn(data[40]))


def test_the_buffer_is_bounded_and_old_samples_keep_their_effect():
    gauge, data = sensor(quality={"sample_buffer": "30 min"}), quiet_rows(3000)
    deliveries = {600: [drawn(data[500])], 2900: [drawn(data[2650])]}
    assert deliver(gauge, data, deliveries)[-1].values == deliver(REACTOR.twin(), data, deliveries)[-1].values
    assert len(gauge.save()) <= 7
