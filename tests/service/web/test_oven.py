"""A user's own model: display units, the record against the laboratory, and a diagram."""

import re

import pytest
from playwright.sync_api import expect

from tests.service.runtime.support import HEAD, served
from tests.service.web.support import altered, card, number, press, row, send
from tests.support import wait_until

pytestmark = pytest.mark.slow

OVEN = """
from softgauge import Model

model = Model("oven", period="0.2 s", warm_up="0.2 s", headline="core")
air = model.input("air", "K", nominal=373.15, accuracy=1)
fan = model.input("fan", "1", nominal=1, optional=True)
core = model.state("core", "K", initial=373.15, initial_sd=1, drift=1e-3, description="Core")
crust = model.state("crust", "K", initial=373.15, initial_sd=1, drift=1e-3, display_unit="degC")
model.derivative(core, fan * (air - core))
model.derivative(crust, air - crust)
model.show_margin("Burning", core, limit=423.15, warning=398.15)
model.show_profile("Loaf", {"Inside": core, "Outside": crust})
model.show_diagram("oven.svg")
"""
DRAWING = """<svg xmlns="http://www.w3.org/2000/svg" width="400" height="200">
<rect id="toast" x="20" y="20" width="360" height="160" style="fill:none;stroke:#000"/>
<text x="40" y="60" data-estimate="core">core</text><text x="40" y="100" data-signal="air">air</text>
<text x="40" y="140" data-signal="fan">fan</text></svg>"""
SITE = """
[sensors.{name}]
model = "oven.py:model"
estimator = "ekf"
signals.air = {{ value = 100, unit = "degC" }}
display_units.core = "degF"
"""


@pytest.fixture(scope="module")
def oven(browser, tmp_path_factory):
    """Each sensor holds 100 degC, and shows its core in degF."""
    folder = tmp_path_factory.mktemp("oven")
    (folder / "oven.py").write_text(OVEN)
    (folder / "oven.svg").write_text(DRAWING)
    (folder / "site.toml").write_text(HEAD + "".join(SITE.format(name=name) for name in ("oven", "sampled")))
    with served(folder, "run", folder / "site.toml") as (_, http):
        wait_until(lambda: {each["quality"] for each in http.get("/api/v1/sensors").json()} == {"good"})
        yield http


def test_every_view_shows_the_display_unit_and_an_sd_has_no_offset(oven, visit):
    page = visit(oven)
    expect(page.locator(".tile .figure").first).to_have_text(re.compile(r"^212\.0+ ± [\d.]+ °F$"))
    altered(page, "**/sensors/oven", lambda sensor: sensor["estimates"]["core"].update(sd=1.0))
    page.locator(".tile").first.click()
    expect(page.locator(".headline .figure")).to_have_text("212.0 ± 1.8 °F")
    expect(page.locator("[data-estimate=core] .value")).to_have_text("212.0")
    expect(row(page, "Estimates", "crust")).to_contain_text(re.compile(r"100\.0+ ± [\d.]+ °C"))
    expect(card(page, "Burning")).to_contain_text(re.compile(r"90\.0 ± 1\.8 °F below.*Limit 302,.* at 257"))
    expect(card(page, "Loaf").locator(".live")).to_have_text([re.compile(r"^212\.0")] * 2)
    chart = page.get_by_role("group", name="Trend of Core")
    wait_until(lambda: chart.press("ArrowLeft") or chart.locator(".tip").text_content())
    expect(chart.locator(".tip")).to_contain_text(re.compile(r"212\.0+ ± [\d.]+ °F"))


def test_samples_are_entered_listed_and_scored_in_the_display_unit(oven, visit):
    page = visit(oven, "sensors/sampled")
    verdict, record = page.locator(".lab-verdict"), card(page, "Against the laboratory")
    expect(verdict).to_have_text("Not yet checked against the lab")
    for count, value in enumerate(("213.8", "212.1", "211.9"), 1):
        press(page, "Lab sample…")
        expect(page.get_by_label("Unit")).to_have_value("degF")
        send(page, "Enter the sample", Value=value, Sd="1.8")
        expect(row(page, "Lab samples", value)).to_contain_text(f"core = {value} ± 1.8 °F")
        expect(verdict).to_contain_text(f"{count} of the last {count} in the band")
        if count == 1:
            expect(verdict).to_contain_text(re.compile(r"^Too few.*typical error 1\.80 °F"))
            expect(record.locator("tbody tr").first.locator("td")).to_have_text(["−1.80", "1.80", "100 %"])
    expect(verdict).to_contain_text("Agrees with the lab")
    first = min(oven.get("/api/v1/sensors/sampled/samples").json(), key=lambda each: each["reported_at"])
    assert (first["value"], first["sd"], first["unit"]) == (pytest.approx(374.15), pytest.approx(1), "K")
    record.get_by_role("group", name="Trend of the error").hover(position={"x": 90, "y": 60})
    expect(record.locator(".tip")).to_contain_text(re.compile(r"lab 21[\d.]+ °F · error"))

    page.route("**/validation", lambda route: route.abort())
    expect(verdict).to_have_text("The record against the lab cannot be read")


def test_a_contradiction_and_an_implausible_value_say_what_to_do(oven, visit):
    reasons = {
        "lab_mismatch": "the laboratory contradicts the estimate of core",
        "implausible": "implausible: k",
    }
    page = visit(oven, "sensors/oven")
    doubt = {"quality": "uncertain", "rules": list(reasons), "reasons": list(reasons.values())}
    altered(page, "**/sensors/oven", lambda sensor: sensor.update(doubt))
    expect(card(page, "Against the laboratory")).to_contain_text("estimate of core. Check the samples")
    expect(card(page, "Learned parameters")).to_contain_text("Implausible: k. Look for a wrong unit")


def test_a_black_drawing_stays_on_white_and_leaves_out_what_is_not_wired(oven, visit):
    page = visit(oven, "sensors/oven", color_scheme="dark")
    expect(page.locator(".diagram")).to_have_css("background-color", "rgb(255, 255, 255)")
    expect(page.locator(".diagram rect")).to_have_css("stroke", "rgb(0, 0, 0)")
    assert number(page.locator("[data-signal=air] .value")) == 100
    assert page.locator("[data-signal=fan]").count() == 0
    assert page.locator("#toast").count() == 1
    altered(page, "**/sensors/oven", lambda sensor: sensor["estimates"]["core"].update(quality="uncertain"))
    expect(page.locator(".quality-mark:visible")).to_have_text("Uncertain")
