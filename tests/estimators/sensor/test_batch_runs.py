import pytest

from softgauge import Frame, InputError, Model, Reading, Sensor
from tests.estimators.reactor import sensor


def kettle(*signals):
    model = Model("kettle", batch=True, warm_up=1)
    mass = model.state("mass", "kg", initial=model.parameter("charge", "kg", 100), drift=0)
    model.derivative(mass, -model.input("vent", "kg/s"))
    return Sensor(model, signals={name: {} for name in ("vent", *signals)})


def run(gauge, levels, start=0, **others):
    frames = (
        Frame(time, {"vent": 1, "batch_running": level, **others}) for time, level in enumerate(levels, start)
    )
    return [gauge.step(frame) for frame in frames]


def masses(results):
    return [each.estimates["mass"].value for each in results]


def test_the_signal_starts_and_ends_batches_with_their_own_charge():
    gauge = kettle("batch_running", "charge")
    results = run(gauge, [0, 1, 1, 1, 0], charge=50)
    assert masses(results) == [None, 50, 49, 48, None]
    assert results[0].reasons == ("no batch is running",)
    assert gauge.last_batch[:5] == (1, {"charge": 50}, 1, 4, {"mass": 48})
    assert masses(run(gauge, [1, 1], start=5, charge=70)) == [70, 69]
    assert gauge.batch.number == 2


def test_a_broken_signal_does_not_end_the_batch():
    assert masses(run(kettle("batch_running"), [0, 1, Reading.bad(2, "off"), 1])) == [None, 100, 99, 98]


def test_a_batch_whose_start_was_not_seen_is_never_good():
    gauge = kettle("batch_running")
    assert [each.quality for each in run(gauge, [1, 1, 1, 0, 1, 1])] == ["uncertain"] * 3 + [
        "bad",
        "uncertain",
        "good",
    ]
    gauge.reset()
    assert run(gauge, [1] * 5, start=6)[-1].rules == ("batch_unknown",)


def test_a_charge_that_could_not_be_read_is_never_good():
    result = run(kettle("batch_running", "charge"), [0, 1, 1, 1])[-1]
    assert result.reasons == ("charge could not be read when the batch started",)


def test_batches_by_command():
    gauge = kettle()
    assert masses(run(gauge, [0, 0])) == [100, 99]
    gauge.start_batch({"charge": "0.2 t"})
    assert masses(run(gauge, [0, 0], start=2)) == [200, 199]
    with pytest.raises(InputError, match="unknown parameter 'chrage'"):
        gauge.start_batch({"chrage": 1})
    gauge.end_batch()
    assert masses(run(gauge, [0], start=4)) == [None]
    assert gauge.last_batch.number == 2
    with pytest.raises(InputError, match="does not run in batches"):
        sensor().start_batch()


def test_a_running_batch_survives_a_restart():
    gauge, restored = kettle("batch_running", "charge"), kettle("batch_running", "charge")
    run(gauge, [0, 1, 1], charge=50)
    restored.restore(gauge.save())
    result = run(restored, [1, 1, 1], start=30, charge=99)[-1]
    assert (result.values[0], result.quality) == (pytest.approx(19), "good")
