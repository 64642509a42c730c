import numpy as np
import pytest
from scipy import signal

from softgauge_estimators.learning.assessment import LAST_VALUE, LEARNED, SMOOTHED, assess
from softgauge_estimators.learning.chains import Chain
from softgauge_estimators.learning.fitting import fit
from softgauge_estimators.learning.influence import influence
from softgauge_estimators.learning.screening import screen
from softgauge_estimators.learning.validation import BiasUpdate, SamplingPlan, folds
from softgauge_estimators.learning.windows import Windows
from tests.estimators.learning.plants import (
    history,
    learned_from,
    part,
    response,
    rmse,
    samples_of,
    sensor_of,
    wandering,
)

FITTED, LATER = slice(2000), slice(2000, None)


def tags_of(rng, names, count=2800):
    return {name: wandering(rng, count) for name in names}


@pytest.mark.parametrize("stride", [1, 9])
def test_gains_dead_times_and_lags_are_found_and_idle_tags_left_out(stride):
    rng = np.random.default_rng(stride)
    tags = tags_of(rng, "abcde")
    tags["a"] = 300 + 10 * tags["a"]
    truth = 0.2 * response(tags["a"], 17, 8) - response(tags["b"], 4, 30) + 0.5 * tags["c"]
    noisy = truth + 0.05 * rng.normal(size=len(truth))
    learned = learned_from(tags, noisy[FITTED], np.arange(0, 2000, stride))
    assert set(learned.inputs) == {"a", "b", "c"}
    assert learned.nonlinear is None
    for name, (gain, dead_time, lag) in {"a": (0.2, 17, 8), "b": (-1, 4, 30), "c": (0.5, 0, 0)}.items():
        found = influence(learned.inputs[name])
        assert found.gain == pytest.approx(gain, rel=0.06)
        assert found.dead_time == pytest.approx(dead_time, abs=1.5)
        assert found.lag == pytest.approx(lag, rel=0.15, abs=0.5)
    assert rmse(sensor_of(learned).run(tags)["y"][LATER], truth[LATER]) < 0.05


@pytest.mark.parametrize(
    "law",
    [
        lambda t: t["a"] + np.tanh(2 * response(t["b"], 6, 5)),
        lambda t: t["a"] + t["b"] + 0.7 * t["a"] * t["b"],
        lambda t: t["a"] + 0.6 * response(t["b"], 12, 3) ** 2,
    ],
    ids=["saturation", "product", "square"],
)
def test_a_nonlinear_part_is_added_where_it_pays(law):
    rng = np.random.default_rng(3)
    tags = tags_of(rng, "abc")
    truth = law(tags)
    learned = learned_from(tags, (truth + 0.05 * rng.normal(size=len(truth)))[FITTED])
    lagged = np.column_stack([np.ones(2800), *(np.roll(u, k) for u in tags.values() for k in range(40))])
    best_linear = lagged @ np.linalg.lstsq(lagged[FITTED], truth[FITTED])[0]
    error = rmse(sensor_of(learned).run(tags)["y"][LATER], truth[LATER])
    assert learned.nonlinear
    assert error < 0.55 * rmse(best_linear[LATER], truth[LATER])


@pytest.mark.parametrize("seed", range(4))
def test_thirty_samples_of_a_hundred_tags(seed):
    rng = np.random.default_rng(seed)
    tags = tags_of(rng, [f"t{n}" for n in range(100)], 1800)
    truth = 2 * tags["t7"] - 1.2 * tags["t42"]
    noisy = truth + 0.2 * rng.normal(size=len(truth))
    learned = learned_from(tags, noisy[:1200], np.arange(20, 1200, 40), every=40)
    result = sensor_of(learned).run(tags)
    assert list(learned.inputs)[:2] == ["t7", "t42"]
    assert rmse(result["y"][1200:], truth[1200:]) < 0.2 * truth.std()
    assert np.mean(np.abs(result["y"] - noisy)[1200:] < 1.96 * result["y_sd"][1200:]) > 0.8


def test_samples_follow_a_drifting_bias_and_gain_and_the_band_holds():
    rng = np.random.default_rng(5)
    tags = tags_of(rng, "ab", 3500)
    truth = (1 + 0.4 * wandering(rng, 3500, 500)) * tags["a"] + tags["b"] + 0.5 * wandering(rng, 3500, 400)
    noisy = truth + 0.1 * rng.normal(size=len(truth))
    sensor = sensor_of(learned_from(tags, noisy[FITTED]))
    alone = sensor.twin().run(part(tags, LATER))
    helped = sensor.twin().run(part(tags, LATER), samples_of(noisy[LATER]))
    assert rmse(helped["y"], truth[LATER]) < 0.6 * rmse(alone["y"], truth[LATER])
    assert 0.88 < np.mean(np.abs(helped["y"] - noisy[LATER]) < 1.96 * helped["y_sd"]) < 0.99


def test_noisy_samples_do_not_spoil_a_good_model():
    rng = np.random.default_rng(6)
    tags = tags_of(rng, "ab")
    noisy = tags["a"] - tags["b"] + 0.5 * rng.normal(size=2800)
    sensor = sensor_of(learned_from(tags, noisy[FITTED]))
    alone = sensor.twin().run(part(tags, LATER))["y"]
    helped = sensor.twin().run(part(tags, LATER), samples_of(noisy[LATER]))["y"]
    assert rmse(helped, noisy[LATER]) < 1.03 * rmse(alone, noisy[LATER])


def test_a_long_outage_of_a_tag_does_not_bias_its_gain():
    rng = np.random.default_rng(7)
    tags = tags_of(rng, "ab")
    noisy = 2 * tags["a"] + tags["b"] + 0.05 * rng.normal(size=2800)
    tags["a"][600:1300] = np.nan
    learned = learned_from(tags, noisy[FITTED])
    assert influence(learned.inputs["a"]).gain == pytest.approx(2, rel=0.02)
    assert learned.errors.scatter_sd < 0.1


@pytest.mark.parametrize(("memory", "baseline"), [(300, LAST_VALUE), (0.1, SMOOTHED)])
def test_tags_that_know_nothing_do_not_beat_the_laboratory(memory, baseline):
    rng = np.random.default_rng(8)
    assessment = assess(screen(history(tags_of(rng, "abcdef"), wandering(rng, 1500, memory))))
    assert not assessment.beats(baseline)
    assert assessment.rmse(LEARNED) < 1.25 * assessment.rmse(baseline)


def test_the_assessment_never_sees_the_references_that_it_keeps_out():
    rng = np.random.default_rng(9)
    tags = tags_of(rng, "ab", 400)
    references = tags["a"] + 0.1 * rng.normal(size=400)
    changed = references + (np.arange(400) >= 350)
    first, second = (assess(screen(history(tags, each))) for each in (references, changed))
    assert first.steps[0] == 300
    for label, estimates in first.estimates.items():
        np.testing.assert_allclose(estimates[:55], second.estimates[label][:55], rtol=1e-9, err_msg=label)
    assert (first.estimates[LAST_VALUE][55], first.estimates[LAST_VALUE][54]) == (
        references[350],
        references[340],
    )


def test_folds_judge_only_on_later_references():
    splits = folds(30)
    assert [each.start for each in splits[1:]] == [each.stop for each in splits[:-1]]
    assert (splits[0].start, splits[-1].stop) == (11, 30)


def test_a_bias_update_is_that_of_a_plain_loop():
    steps, errors = np.arange(0, 120, 2), np.random.default_rng(0).normal(size=60)
    schedule = SamplingPlan.of(steps, every=8, delay=5).fixed(steps, 5, sample=1)
    expected = []
    for step, error in zip(steps, errors, strict=True):
        bias = 0.0
        for sample in range(1, 60, 4):
            bias += 0.3 * (errors[sample] - bias) * (steps[sample] + 5 <= step)
        expected.append(error - 0.7 * bias)
    np.testing.assert_allclose(schedule.corrected(errors, BiasUpdate(0.3, 0.7)), expected)


def test_the_stages_of_a_chain_are_those_of_its_transfer_functions():
    u = np.append(0, np.random.default_rng(0).normal(size=199))
    steps = np.arange(200)
    stages = Chain(3, 2.5, np.zeros(4)).stages(u, steps)
    for order in range(1, 4):
        _, expected, _ = signal.lsim(([1], (np.poly1d([2.5, 1]) ** order).coeffs), u, steps, interp=False)
        np.testing.assert_allclose(stages[3:, order], expected[:-3], atol=1e-9)
    windows = Windows(800)
    np.testing.assert_allclose(windows.means(u, steps) @ windows.chain(3, 2.5, 3).T, stages, atol=0.08)


def test_a_long_history_is_thinned_in_runs_that_keep_the_schedule():
    thinned = history({"a": np.zeros(300_000)}, np.zeros(300_000), every=30).thinned(6000)
    assert len(thinned.steps) == pytest.approx(6000, rel=0.05)
    assert thinned.steps[-1] > 295_000
    assert thinned.schedule.stride * np.median(np.diff(thinned.steps)) == 30


@pytest.mark.parametrize("seed", range(12))
def test_odd_histories_give_a_sensor_with_finite_numbers(seed):
    rng = np.random.default_rng(seed)
    count = [12, 17, 40, 130][seed % 4]
    smooth = wandering(rng, count, 3)
    kinds = {
        "smooth": 1e7 + 1e4 * smooth,
        "switch": np.arange(count) // 3 % 2.0,
        "late": 1e-9 * (np.arange(count) > 0.85 * count),
        "holes": np.where(rng.random(count) < 0.3, np.nan, wandering(rng, count)),
    }
    tags = dict(list(kinds.items())[: 4 - seed // 4 * 3 // 2])
    references = 10.0 ** rng.choice([-8, 0, 9]) * (
        smooth + kinds["switch"] + seed % 3 * rng.normal(size=count)
    )
    screened = screen(history(tags, references, every=1, delay=0), trusted=True)
    result = sensor_of(fit(screened)).run(tags, samples_of(references, 3, 1))
    assert np.isfinite([result["y"][-3:], result["y_sd"][-3:]]).all()
    assert np.nanmedian(np.abs(result["y"] - references)) < 1.5 * references.std()
    assert (assess(screened) is None) == (count < 16)
