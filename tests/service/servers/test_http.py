import asyncio
import csv
import io
import re
import subprocess

import pytest

from tests.service.runtime.support import AUTHORIZED, SENSOR, TOKEN, config, rigged
from tests.support import tool

CHANGES = [
    ("POST", "/samples"),
    ("POST", "/samples/abc/confirm"),
    ("DELETE", "/samples/abc"),
    ("POST", "/reset"),
    ("POST", "/batch"),
]


async def test_a_sensor_has_the_documented_shape(rig):
    state = await rig.get()
    assert (await rig.http.get("/api/v1/sensors")).json() == [state]
    assert [state[key] for key in ("name", "model", "estimator", "quality", "reasons")] == [
        *("r1", "cstr", "ekf", "good", [])
    ]
    estimate = state["estimates"]["c_a"]
    assert estimate.keys() == {"value", "sd", "unit", "quality"}
    assert abs(estimate["value"] - rig.plant.truth()["c_a"]) < 3 * estimate["sd"]
    assert state["signals"]["temperature"]["value"] == rig.plant.signal("temperature")
    model = await rig.get("/model")
    assert model["headline"] == "c_a" and [each["name"] for each in model["variables"]] == list(
        state["estimates"]
    )
    assert len((await rig.http.get("/api/v1/overview")).json()["sensors"][0]["trend"]) == 10


async def test_before_any_reading_everything_answers_and_nothing_is_a_number(tmp_path):
    async with rigged(tmp_path) as rig:
        assert (await rig.http.get("/readyz")).status_code == 503
        assert (await rig.get())["time"] is None and (await rig.get("/history"))["time"] == []
        assert (await rig.sample(1000)).status_code == 422
        rig.plant.cut_link()
        await rig.step()
        assert await rig.value() is None
        assert [(await rig.http.get(path)).status_code for path in ("/healthz", "/readyz")] == [200, 200]
        assert 'softgauge_source_up{source="plc"} 0.0' in (await rig.http.get("/metrics")).text


async def test_metrics_show_the_same_step_and_pass_promtool(rig):
    text = (await rig.http.get("/metrics")).text
    (value,) = re.findall(r'softgauge_estimate\{sensor="r1",unit="mol/m\^3",variable="c_a"\} (.*)', text)
    assert float(value) == await rig.value()
    assert "softgauge_step_seconds_count 100.0" in text
    rig.plant.break_wire("temperature")
    await rig.step()
    text = (await rig.http.get("/metrics")).text
    assert 'softgauge_quality_rule{rule="measurement_dropped",sensor="r1"} 1.0' in text
    checked = await asyncio.to_thread(
        subprocess.run, [tool("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


async def test_a_sample_counts_once_and_can_be_withdrawn(rig):
    await rig.step(200)
    first = await rig.sample(1.16, ago=120, unit="mol/L", sd=0.002)
    again = await rig.sample(1.16, ago=120, unit="mol/L", sd=0.002)
    assert (first.status_code, again.status_code) == (201, 200) and first.json() == again.json()
    assert (first.json()["value"], first.json()["sd"]) == pytest.approx((1160, 2))
    await rig.step()
    assert await rig.value() == pytest.approx(1160, abs=15)
    withdrawn = await rig.http.delete(f"{SENSOR}/samples/{first.json()['id']}", headers=AUTHORIZED)
    assert withdrawn.json()["status"] == "withdrawn"
    await rig.step()
    assert await rig.value() == pytest.approx(1105, abs=25)
    events = await rig.get("/events", kinds="sample,sample_withdrawn")
    assert [(each["kind"], each["actor"]) for each in events] == [
        ("sample_withdrawn", "127.0.0.1"),
        ("sample", "127.0.0.1"),
    ]


async def test_an_implausible_sample_is_held_until_confirmed(rig):
    held = (await rig.sample(1800, note="bottle 7")).json()
    assert held["status"] == "held" and "implausible" in held["reason"]
    await rig.step()
    assert await rig.value() < 1200
    confirmed = (await rig.post(f"/samples/{held['id']}/confirm")).json()
    assert (confirmed["status"], confirmed["confirmed"], confirmed["note"]) == ("applied", True, "bottle 7")
    assert await rig.get("/samples") == [confirmed]
    assert (await rig.post("/samples/0123/confirm")).status_code == 404


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"ago": -3600}, "in the future"),
        ({"ago": 1e6}, "sample_buffer"),
        ({"variable": "ca"}, "did you mean 'c_a'"),
        ({"taken_at": "2027-01-15T08:00:00"}, "taken_at: .*timezone"),
        ({"unit": "kg"}, "different things"),
        ({"unit": "m**9**9**9"}, "unknown unit"),
        ({"sd": 0}, "sd"),
        ({"valeu": 1}, "valeu"),
    ],
)
async def test_a_wrong_sample_is_refused_with_the_reason(rig, body, words):
    reply = await rig.sample(1100, **body)
    assert reply.status_code == 422 and re.search(words, reply.json()["detail"])
    assert await rig.get("/samples") == []


async def test_broken_bodies_are_refused(rig):
    for body in (b'{"variable": "c_a", "value": NaN}', b"{", b"\xff", b'{"note": "\\ud800", "\\ud800": 1}'):
        for path in ("/samples", "/reset"):
            reply = await rig.http.post(SENSOR + path, content=body, headers=AUTHORIZED)
            assert reply.status_code in (400, 422) and isinstance(reply.json()["detail"], str)


async def test_a_reset_starts_over_and_is_audited(rig):
    assert (await rig.post("/reset", note="new catalyst")).json()["note"] == "new catalyst"
    await rig.step()
    assert (await rig.get())["rules"] == ["warming_up"]
    assert "does not run in batches" in (await rig.post("/batch")).json()["detail"]


async def test_a_batch_sensor_waits_for_its_order_and_sums_up(tmp_path):
    async with rigged(tmp_path, config(plant="htc", without=["batch_running"])) as rig:
        await rig.step(299)
        assert (await rig.get())["reasons"] == ["no batch is running"]
        assert (await rig.post("/batch", parameters={"price": 1})).status_code == 422
        assert (await rig.post("/batch", parameters={"char_price": 12})).status_code == 200
        await rig.step(100)
        assert (await rig.get())["quality"] == "good"
        assert (await rig.get("/batch"))["running"]["parameters"] == {"char_price": 12}
        last = await rig.value("utility_rate")
        await rig.post("/batch", action="end")
        batches = await rig.get("/batch")
        assert batches["running"] is None
        assert [(each["number"], each["estimates"]["utility_rate"]) for each in batches["finished"]] == [
            (1, last)
        ]


async def test_every_change_needs_the_token(rig):
    for method, path in CHANGES:
        for header in ("", "Bearer", "Bearer wrong", f"Basic {TOKEN}", b"Bearer \xe9"):
            reply = await rig.http.request(
                method, SENSOR + path, content=b"{", headers={"Authorization": header}
            )
            assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer")
    described = (await rig.http.get("/openapi.json")).json()["paths"]
    assert sum(method != "get" for methods in described.values() for method in methods) == len(CHANGES)


async def test_reads_can_need_the_token_too(tmp_path):
    async with rigged(tmp_path, config(tables="[http]\nprotect_reads = true\n")) as rig:
        for path in ("/metrics", "/api/v1/overview", SENSOR, f"{SENSOR}/history", f"{SENSOR}/events"):
            assert (await rig.http.get(path)).status_code == 401
            reply = await rig.http.get(path, headers=AUTHORIZED)
            assert reply.status_code == 200 and TOKEN not in reply.text
        assert (await rig.http.get("/healthz")).status_code == 200


async def test_other_pages_and_names_are_refused(tmp_path):
    async with rigged(tmp_path, config(tables='[http]\nallowed_hosts = ["Edge.example"]\n')) as rig:
        for headers, status in [
            ({"Host": "rebound.example:8000"}, 403),
            ({"Host": "127.0.0.1.rebound.example"}, 403),
            ({"Origin": "https://other.example"}, 403),
            ({"Origin": "http://127.0.0.1:9999"}, 403),
            ({"Origin": "null"}, 403),
            ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"}, 403),
            ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"}, 200),
            ({"Origin": "http://127.0.0.1:8000"}, 200),
            ({"Host": "localhost:8000"}, 200),
            ({"Host": "[::1]:8000"}, 200),
            ({"Host": "edge.example", "Origin": "https://edge.example"}, 200),
        ]:
            reply = await rig.http.get(SENSOR, headers=headers)
            assert reply.status_code == status, headers
            assert "access-control-allow-origin" not in reply.headers


async def test_limits(rig):
    async def endless():
        while True:
            yield b" " * 1024

    for content in (b" " * 20_000, endless()):
        assert (
            await rig.http.post(f"{SENSOR}/samples", content=content, headers=AUTHORIZED)
        ).status_code == 413
    for query in (
        "points=5001",
        "last=-1",
        "start=2030-01-01T00:00:00Z&end=2029-01-01T00:00:00Z",
        "pionts=5",
    ):
        assert (await rig.http.get(f"{SENSOR}/history?{query}")).status_code == 422
    assert (await rig.http.get(f"{SENSOR}?{'x' * 5000}")).status_code == 414
    assert (await rig.http.get("/api/v1/sensors/r2")).status_code == 404


async def test_too_long_an_export_is_refused_before_it_starts(rig, monkeypatch):
    monkeypatch.setattr("softgauge.servers.http.history_routes.MOST_CSV_STEPS", 50)
    assert "at most 50" in (await rig.http.get(f"{SENSOR}/history?format=csv")).json()["detail"]
    assert len((await rig.get("/history", format="csv", points=20)).splitlines()) == 21


async def test_the_documentation_loads_nothing_from_outside(rig):
    page = await rig.http.get("/docs")
    assert "//" not in page.text and "default-src 'self'" in page.headers["content-security-policy"]
    parts = re.findall(r'(?:src|href)="(docs/[^"]*)"', page.text)
    assert [(await rig.http.get(f"/{part}")).status_code for part in parts] == [200] * 3


async def test_the_demo_routes_do_not_exist(rig):
    for method in ("GET", "POST"):
        assert (await rig.http.request(method, "/api/v1/demo/r1", headers=AUTHORIZED)).status_code == 404


async def test_notes_stay_text_in_csv(rig):
    note = ' =HYPERLINK("x"),\r\n+1'
    await rig.sample(1100, note=note)
    assert (await rig.get("/samples"))[0]["note"] == note
    for path in ("/samples", "/events"):
        rows = list(csv.DictReader(io.StringIO(await rig.get(path, format="csv"))))
        assert rows[0]["note"] == '\'=HYPERLINK("x"), +1'


async def test_a_misspelt_kind_of_event_is_refused_and_not_an_empty_list(rig):
    reply = await rig.http.get(f"{SENSOR}/events?kinds=sampel")
    assert reply.status_code == 422 and "did you mean 'sample'" in reply.text


async def test_the_histograms_bring_no_series_of_the_librarys_own(rig):
    text = (await rig.http.get("/metrics")).text
    assert "softgauge_step_seconds_count 100" in text and "_created" not in text


async def test_the_model_names_display_units_while_values_keep_the_model_s(rig):
    model = await rig.get("/model")
    variables, signals = ({each["name"]: each for each in model[key]} for key in ("variables", "signals"))
    keys = "unit", "display_unit", "display_scale", "display_offset"
    assert [variables["temperature"][key] for key in keys] == ["K", "degC", 1, -273.15]
    assert [signals["feed_flow"][key] for key in keys] == ["m^3/s", "m^3/h", 3600, 0]
    assert [variables["c_a"][key] for key in (*keys, "bounds")] == ["mol/m^3", "mol/m^3", 1, 0, [0, None]]
    assert await rig.value("temperature") == pytest.approx(310.7, abs=1)
