"""The record against the laboratory, in REST and in the metrics."""

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.service.runtime.support import AUTHORIZED, SENSOR, rigged


async def sample_with_errors(rig, errors):
    """Samples that are this far under the estimate just published. Returns those estimates."""
    published = []
    for error in errors:
        await rig.step(5)
        published.append((await rig.get())["estimates"]["c_a"])
        (await rig.sample(published[-1]["value"] - error, ago=0, sd=10)).raise_for_status()
    await rig.step(5)
    return published


async def test_each_sample_is_scored_against_what_was_published_before_it(rig):
    assert await rig.get("/validation") == {"name": "r1", "variables": {}}
    errors = np.array([12, -5, 8, 3])
    published = await sample_with_errors(rig, errors)
    record = (await rig.get("/validation"))["variables"]["c_a"]
    assert [record[key] for key in ("unit", "count", "held", "in_band")] == ["mol/m^3", 4, 0, 1]
    assert (record["bias"], record["rmse"]) == pytest.approx((errors.mean(), np.sqrt(np.mean(errors**2))))
    changes = np.diff([each["value"] for each in published] - errors)
    assert record["last_value_rmse"] == pytest.approx(np.sqrt(np.mean(changes**2)))
    for sample, before in zip(record["samples"], published, strict=True):
        assert sample["limit"] == pytest.approx(1.96 * np.hypot(before["sd"], 10))


async def test_a_held_sample_counts_in_no_figure_and_a_withdrawn_one_is_gone_at_once(rig):
    await sample_with_errors(rig, [4, 900])
    record = (await rig.get("/validation"))["variables"]["c_a"]
    assert (record["count"], record["held"], record["rmse"]) == (1, 1, pytest.approx(4))
    await rig.http.delete(f"{SENSOR}/samples/{record['samples'][1]['id']}", headers=AUTHORIZED)
    assert (await rig.get("/validation"))["variables"]["c_a"]["held"] == 0


async def test_times_are_those_of_the_samples_though_the_system_clock_was_set(rig):
    rig.clock.wall_at_zero += 3600
    rig.clock.follow_wall()
    await sample_with_errors(rig, [4])
    (scored,) = (await rig.get("/validation"))["variables"]["c_a"]["samples"]
    assert rig.clock.offset == pytest.approx(3600)
    assert scored["taken_at"] == (await rig.get("/samples"))[0]["taken_at"]


async def test_the_record_outlives_a_restart(tmp_path):
    async with rigged(tmp_path) as rig:
        await rig.step(100)
        await sample_with_errors(rig, [4, -7])
        await rig.runner.save()
        before, now = await rig.get("/validation"), rig.clock()
    async with rigged(tmp_path, wall=now + 10) as rig:
        assert before["variables"] and await rig.get("/validation") == before


async def test_the_metrics_follow_the_record_and_are_absent_without_samples(rig):
    async def metrics():
        families = text_string_to_metric_families((await rig.http.get("/metrics")).text)
        samples = (each for family in families for each in family.samples)
        return {
            each.name.removeprefix("softgauge_lab_"): each.value for each in samples if "_lab_" in each.name
        }

    assert await metrics() == {}
    for errors in ([12], [-5, 8]):
        await sample_with_errors(rig, errors)
        record, found = (await rig.get("/validation"))["variables"]["c_a"], await metrics()
        assert (found["samples"], found["in_band_ratio"]) == (record["count"], record["in_band"])
        for name in ("bias", "rmse", "last_value_bias", "last_value_rmse"):
            assert found.get(name) == record[name]
        assert (found["error"], found["error_limit"]) == pytest.approx(
            (errors[-1], record["samples"][-1]["limit"])
        )
    assert found["control_signals"] == 0
    (await rig.sample(await rig.value() - 200, ago=0, sd=10, confirmed=True)).raise_for_status()
    await rig.step(5)
    assert (await metrics())["control_signals"] > 0
    assert "beyond_3_sd" in (await rig.get("/validation"))["variables"]["c_a"]["signals"]
