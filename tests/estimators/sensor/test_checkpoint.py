import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from softgauge import InputError, Sample, Sensor
from softgauge_estimators.model.tuning import tuned
from tests.estimators.reactor import PLANT, quiet_rows, run, sensor

REACTOR = sensor()


def saved(steps=300):
    gauge = REACTOR.twin()
    run(gauge, quiet_rows(steps))
    return gauge


@settings(max_examples=10)
@given(st.integers(0, 500))
def test_a_restored_sensor_goes_on_exactly_and_takes_samples_from_before(cut):
    data, original, restored = quiet_rows(600), saved(cut), REACTOR.twin()
    if cut:
        original.add_sample(Sample("c_a", 1110.0, 0.0, 5))
    restored.restore(original.save())
    for gauge in (original, restored):
        run(gauge, data[cut:550])
        gauge.add_sample(Sample("c_a", 1100.0, 60.0, 5))
    assert run(restored, data[550:])[-1] == run(original, data[550:])[-1]


def test_a_long_stop_widens_the_uncertainty():
    gauge, later = REACTOR.twin(), quiet_rows(4001)[-1:]
    before = run(gauge, quiet_rows(600))[-1].estimates
    restored = REACTOR.twin()
    restored.restore(gauge.save())
    after = run(restored, later)[0]
    assert after.rules == ("warming_up",)
    assert all(after.estimates[name].sd > 2 * before[name].sd for name in ("c_a", "k0", "ua"))


def test_finished_pages_are_not_encoded_again():
    gauge = saved()
    first = gauge.save()
    run(gauge, quiet_rows(310)[300:])
    assert [name for name, part in gauge.save().items() if part is not first[name]] == ["state", "page/2"]


@pytest.mark.parametrize(
    ("other", "aspect"),
    [
        (lambda: Sensor(tuned(PLANT.build(), parameters={"volume": 3})), "parameters"),
        (lambda: Sensor(tuned(PLANT.build(), parameters={"ua": {"drift": False}})), "states"),
        (lambda: sensor("open_loop"), "estimator"),
        (lambda: sensor(period=3), "period"),
    ],
)
def test_another_model_is_refused(other, aspect):
    gauge = other()
    with pytest.raises(InputError, match=f"another model: its {aspect} changed"):
        gauge.restore(saved().save())
    assert gauge.time is None


def test_changed_equations_are_refused_but_new_tuning_is_not():
    model = PLANT.build()
    model.derivatives["c_a"] += 0.01
    with pytest.raises(InputError, match="equations changed"):
        Sensor(model).restore(saved().save())
    retuned = Sensor(
        tuned(PLANT.build(), measurements={"temperature": {"noise": 0.2}}), quality={"mismatch": 3}
    )
    retuned.restore(saved().save())
    assert retuned.time == 299 * 6


def test_damage_and_newer_formats_are_refused():
    parts = saved().save()
    newer = parts["state"][8:].replace(b'"version":2', b'"version":3')
    for changed, message in [
        (parts | {"page/1": parts["page/1"][:-1] + b"x"}, "damaged"),
        ({"state": parts["state"]}, "damaged"),
        ({"state": b""}, "damaged"),
        (parts | {"state": b"%08x" % zlib.crc32(newer) + newer}, "format 3, newer"),
    ]:
        with pytest.raises(InputError, match=message):
            REACTOR.twin().restore(changed)
