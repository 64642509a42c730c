"""The page under `run`: many sensors, the views that models declare, and texts that hold markup."""

import re
import time
from datetime import datetime

import pytest
from playwright.sync_api import expect

from tests.service.web.support import MARKUP, TANKS, altered, card, expect_live, number, press

pytestmark = pytest.mark.slow


def test_among_hundreds_the_problem_comes_first_and_any_sensor_is_found_by_keyboard(plant, visit):
    def calm_all_but_the_last(overview):
        for each in overview["sensors"]:
            each |= {"quality": "good", "reasons": [], "rules": []}
        overview["sensors"][-1] |= {"quality": "uncertain", "reasons": ["warming up"]}

    page = visit(plant)
    altered(page, "**/overview", calm_all_but_the_last)
    names = page.locator(".tile .name")
    expect(names.first).to_have_text("htc")
    expect(page).to_have_title("1 uncertain, 1 alert · softgauge")
    assert names.all_text_contents()[:3] == ["htc", "full", "tank_0"]
    assert names.count() == TANKS + 4
    press(page, "Alert 1")
    expect(names).to_have_text(["full"])
    press(page, f"All {TANKS + 4}")
    page.keyboard.type("/TANK_137")
    expect(names).to_have_text(["tank_137"])
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("tank_137")


def test_markup_in_names_descriptions_alerts_and_views_stays_text(plant, visit):
    page = visit(plant, "?find=full")
    for part in (".about", ".variable", ".notices"):
        expect(page.locator(f".tile {part}")).to_have_text(MARKUP)
    page.locator(".tile").click()
    for part in (".heading h1", ".heading p", ".headline h2", ".headline .notices", ".drawing:has(.dot)"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    expect(card(page, "Events")).to_contain_text(MARKUP)
    press(page, "Lab sample…")
    expect(page.get_by_role("option")).to_contain_text(MARKUP)
    assert page.locator(":is(main, dialog) :is(img, b)").count() == 0
    page.goto(page.url.replace("full", "<b>bold"))
    expect(page.locator("#trail span")).to_have_text("<b>bold")
    expect(page.locator("#banner")).to_contain_text("<b>bold")


def test_the_profile_runs_from_the_reboiler_up_and_run_has_no_demo(plant, visit):
    page = visit(plant, "sensors/column")
    dots = card(page, "Composition of the liquid").locator("circle")
    expect(dots).to_have_count(12)
    places = dots.evaluate_all("(all) => all.map((each) => [each.cx.baseVal.value, each.cy.baseVal.value])")
    (bottom_x, bottom_y), (top_x, top_y) = places[0], places[-1]
    assert top_x > bottom_x and top_y < bottom_y
    assert not re.search("truth|fool", page.locator("main").inner_text(), re.IGNORECASE)


def test_a_margin_is_measured_from_the_limit_on_either_side(plant, visit):
    page = visit(plant, "sensors/gasifier")
    margin = card(page, "Margin to loss of fluidization")
    expect(margin).to_contain_text("above the limit")
    assert number(margin.locator(".value")) == pytest.approx(5, abs=1)
    page = visit(plant, "sensors/full")
    expect(card(page, MARKUP).last).to_contain_text(
        re.compile(r"1[.0]* +m below the limit.*In the warning zone")
    )


def test_a_view_of_an_estimate_that_is_not_published_is_left_out(plant, visit):
    page = visit(plant)
    altered(page, "**/gasifier/model", lambda model: model["views"][0].update(variable="left_out"))
    page.get_by_role("link", name="gasifier").click()
    expect(page.locator(".headline .value")).to_have_text(re.compile(r"\d"))
    expect(card(page, "Margin to loss of fluidization")).to_have_count(0)


def test_now_is_the_time_of_the_service_and_not_of_the_last_step_or_the_browser(plant, visit):
    page = visit(plant)
    page.clock.set_system_time(datetime.fromisoformat("2001-01-01T00:00Z"))
    altered(page, "**/sensors/tank_0", lambda sensor: sensor.update(time="2020-01-01T00:00:00Z"))
    began = time.time()
    with page.expect_response("**/tank_0/history?*"):
        page.evaluate("location.hash = '#/sensors/tank_0'")
    press(page, "Lab sample…")
    offered = datetime.fromisoformat(f"{page.get_by_label('Taken at').input_value()}+05:30")
    assert began - 60 < offered.timestamp() <= time.time()


@pytest.mark.parametrize(
    ("estimates", "advice"),
    [
        ({"stop_advised": 1}, "Stop now"),
        ({"stop_advised": 0, "elapsed": 600, "stop_time": 6000}, "Stop in 1 h 30 min"),
        ({"stop_advised": 0, "stop_time": None}, "No peak in sight"),
        ({"stop_advised": None}, "No advice"),
    ],
)
def test_stop_advice(plant, visit, estimates, advice):
    def advise(sensor):
        for name, value in estimates.items():
            sensor["estimates"][name] |= {"value": value, "quality": "bad" if value is None else "uncertain"}

    page = visit(plant, "sensors/htc")
    altered(page, "**/sensors/htc", advise)
    expect(page.locator(".advice")).to_have_text(advice)


@pytest.mark.parametrize("width", [390, 768])
def test_nothing_sticks_out_of_a_small_screen_and_buttons_suit_a_finger(plant, visit, width):
    page = visit(plant, viewport={"width": width, "height": 1024}, has_touch=True)
    for place in ("?list=0", "sensors/column", "?list=1", "sensors/htc"):
        page.evaluate("(place) => { location.hash = `#/${place}`; }", place)
        expect(page.get_by_role("heading", level=1)).to_have_text(place.partition("/")[2] or "Sensors")
        expect_live(page)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        heights = page.locator("button:visible").evaluate_all("(all) => all.map((each) => each.offsetHeight)")
        assert min(heights) >= 40
