"""The page on the demo: live numbers, trends and the demo's buttons."""

import csv
import re
from datetime import datetime

import pytest
from playwright.sync_api import expect

from tests.service.web.support import altered, card, expect_live, number, press, row, send
from tests.support import wait_until

pytestmark = pytest.mark.slow

_HAS_LINE = """(canvas) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, at) => at % 4 === 0 && red === 0x3c && data[at + 2] === 0x70).length > 100;
}"""


def _drag_across(chart, start, end):
    # Each place is found anew, since a notice above the chart may come or go.
    width = chart.bounding_box()["width"]
    chart.hover(position={"x": start * width, "y": 100})
    chart.page.mouse.down()
    chart.hover(position={"x": end * width, "y": 100})
    chart.page.mouse.up()


def _wait_for_steps(demo, count):
    wait_until(lambda: demo.get("/api/v1/sensors/cstr").json()["step"] >= count, 240)


def test_the_overview_leads_to_a_live_sensor(demo, visit):
    page = visit(demo)
    expect(page.locator(".tile")).to_contain_text(re.compile(r"Concentration of A\d+ ± \d+ mol/m³"))
    assert "token" not in page.url
    page.locator(".tile").click()
    expect(page.locator(".headline .badge .known")).to_have_text("Good")
    expect_live(page)
    time = page.locator(".verdict .muted")
    expect(time).not_to_have_text(time.text_content())
    assert 500 < number(page.locator(".headline .value")) < 2000
    for name in ("Simulated truth", "Formula alone"):
        assert 500 < number(page.locator(".comparisons div", has_text=name).locator("dd")) < 2000
    expect(row(page, "Inputs", "Reactor temperature")).to_contain_text(
        re.compile(r"\d\d\.\d\d +°C.*\d\.\d\d mA")
    )
    expect(row(page, "Inputs", "Feed temperature")).to_contain_text(re.compile(r"\d\.\d\d V"))
    expect(row(page, "Learned parameters", "k0")).to_contain_text(re.compile("×10⁹ ± .*×10⁹ s⁻¹"))
    page.wait_for_function(_HAS_LINE, arg=page.locator("canvas").first.element_handle())
    page.go_back()
    expect(page.get_by_role("heading", level=1)).to_have_text("Sensors")


def test_a_broken_wire_takes_the_numbers_away_until_it_is_mended(demo, visit):
    page = visit(demo, "sensors/cstr")
    press(page, "feed_temperature")
    wire = row(page, "Inputs", "Feed temperature")
    expect(wire.locator(".known")).to_have_text("Bad")
    expect(wire.locator(".value")).to_have_text("—")
    expect(wire).to_contain_text("0.00 V")
    expect(page.locator(".headline .known")).to_have_text("Bad")
    expect(page.locator(".headline .notices")).to_contain_text("feed_temperature")
    assert set(card(page, "Estimates").locator(".value").all_text_contents()) == {"—"}
    expect(page.locator(".headline .value")).to_have_text("—")
    for mark in ("[data-signal=feed_temperature]", "[data-estimate=c_a]"):
        expect(page.locator(f"{mark} .value")).to_have_text("—")
        expect(page.locator(f"{mark} .quality-mark")).to_have_text("Bad")
    expect(page.locator("[data-signal=feed_flow] .live")).to_have_text(re.compile(r"^\d+\.\d+ +m³/h$"))
    expect(page.locator("[data-signal=feed_flow] .quality-mark")).to_have_text("")
    expect(page).to_have_title(re.compile("^Bad"))
    expect(card(page, "Events")).to_contain_text("wire of feed_temperature is broken")
    press(page, "feed_temperature")
    expect(page.locator(".headline .known")).to_have_text("Good")


def test_a_cut_link_is_named_on_the_overview(demo, visit):
    page = visit(demo, "sensors/cstr")
    press(page, "Cut the link")
    expect(page.get_by_role("button", name="Cut the link")).to_have_attribute("aria-pressed", "true")
    page.get_by_role("link", name="All sensors").click()
    expect(page.locator("main > .notices")).to_contain_text("is down")
    expect(page.locator(".tile .value")).to_have_text("—")
    expect(page.locator(".tile .notices li")).to_have_text([re.compile(r"^input .*, and \d more$")])


def test_a_late_reply_does_not_undo_a_press(demo, visit):
    page, held = visit(demo, "sensors/cstr"), []
    cut = page.get_by_role("button", name="Cut the link")
    expect(cut).to_be_visible()

    def hold_reads(route):
        return held.append((route, route.fetch())) if route.request.method == "GET" else route.continue_()

    page.route("**/demo/cstr", hold_reads)
    wait_until(lambda: page.wait_for_timeout(20) or held)
    cut.click()
    expect(cut).to_have_attribute("aria-pressed", "true")
    route, before_the_press = held[0]
    route.fulfill(response=before_the_press)
    wait_until(lambda: page.wait_for_timeout(20) or held[1:])  # It asks again only when it is done with that.
    assert cut.get_attribute("aria-pressed") == "true"


def test_upsets_and_inputs_reach_the_plant_once_unlocked(demo, visit):
    page = visit(demo, "sensors/cstr", unlocked=False)
    press(page, "Foul the jacket")
    send(page, "Unlock", Token=demo.headers["Authorization"].split()[1])
    expect(page.get_by_role("button", name="Foul the jacket")).to_have_attribute("aria-pressed", "true")
    page.get_by_role("slider", name="Feed temperature").fill("50")
    expect(card(page, "Events")).to_contain_text("feed_temperature set to 298.15")
    expect(page.locator(".knob", has_text="Feed temperature")).to_contain_text("25.00 °C")
    plant = demo.get("/api/v1/demo/cstr").json()
    assert plant["upsets"]["Foul the jacket"]
    assert plant["inputs"]["feed_temperature"]["held"] == pytest.approx(298.15)


def test_a_stretch_of_the_past_is_labelled_downloaded_and_bookmarked(demo, visit):
    _wait_for_steps(demo, 25)  # Until then the line does not fill the chart.
    page = visit(demo, "sensors/cstr?trends=")
    press(page, "Trend of Conversion of A")
    press(page, "15 min")
    chart = page.get_by_role("group", name="Trend of Concentration of A")
    chart.focus()
    page.wait_for_function(_HAS_LINE, arg=chart.locator("canvas").element_handle())
    chart.press("ArrowLeft")
    expect(chart.locator(".tip")).to_contain_text(re.compile(r"\d\d:\d\d:\d\d · "))
    _drag_across(chart, 0.3, 0.7)
    expect(page.locator(".past")).to_be_visible()
    page.reload()
    expect(page.locator(".small-trend h3")).to_have_text(["Conversion of A"])
    stretch = re.findall(r"[\d-]{10} [\d:]{8}", page.locator(".past").inner_text())
    start, end = (datetime.fromisoformat(f"{each}+05:30") for each in stretch)
    with page.expect_download() as download:
        press(page, "Download CSV")
    assert download.value.suggested_filename == "cstr-history.csv"
    times = [
        datetime.fromisoformat(each["time"])
        for each in csv.DictReader(download.value.path().read_text().splitlines())
    ]
    assert 0 <= (times[0] - start).total_seconds() <= 6
    assert 0 <= (end - times[-1]).total_seconds() <= 6
    press(page, "Back to live")
    expect(page.locator(".past")).to_be_hidden()


def test_a_drag_shows_the_past_though_the_trend_is_ahead_of_the_numbers(demo, visit):
    latest = demo.get("/api/v1/sensors/cstr").json()
    _wait_for_steps(demo, latest["step"] + 50)
    page = visit(demo)
    altered(page, "**/sensors/cstr", lambda sensor: sensor.update(time=latest["time"]))
    page.goto(f"{page.url}sensors/cstr?trends=&last=30")
    chart = page.get_by_role("group", name="Trend of Concentration of A")
    page.wait_for_function(_HAS_LINE, arg=chart.locator("canvas").element_handle())
    _drag_across(chart, 0.3, 0.7)
    expect(page.locator(".past")).to_be_visible()


def test_the_theme_follows_the_system_until_one_is_chosen(demo, visit):
    page = visit(demo, color_scheme="dark")
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    press(page, "Light")
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "light")
