"""However the service is lost, no number may go on looking fresh."""

import signal

import pytest
from playwright.sync_api import expect

from tests.service.runtime.support import TOKEN, command, served
from tests.service.web.support import (
    altered,
    card,
    configured,
    expect_live,
    expect_lost,
    press,
    send,
    tank,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("place", ["", "sensors/cstr"])
def test_a_hung_service_greys_the_page_until_it_answers_again(running_demo, visit, place):
    process, http = running_demo
    page = visit(http, place)
    expect_live(page)
    page.mouse.wheel(0, 2000)
    process.send_signal(signal.SIGSTOP)
    try:
        expect_lost(page, "The service does not answer")
    finally:
        process.send_signal(signal.SIGCONT)
    expect_live(page)


def test_numbers_expire_by_the_clock_even_if_no_request_ever_fails(demo, visit):
    page = visit(demo)
    page.clock.install()
    page.reload()
    expect_live(page)
    page.evaluate("() => { window.fetch = () => new Promise(() => {}); }")
    page.clock.run_for(1500)
    page.clock.pause_at(page.evaluate("Date.now() / 1000") + 4)
    page.clock.run_for(250)
    assert page.locator("#pulse").text_content() == "Not live"


def test_a_stopped_service_is_noticed_and_its_successor_is_followed(visit, tmp_path):
    with served(tmp_path, "run", configured(tmp_path, tank("t1", 2))) as (process, http):
        page = visit(http, "sensors/t1", unlocked=False)
        expect_live(page)
        process.kill()
        expect_lost(page, "cannot be reached. Do not act on these numbers")
        press(page, "Reset…")
        send(page, "Reset the sensor", Token=TOKEN)
        expect(page.get_by_role("dialog")).to_contain_text("It may have been done all the same")
        press(page, "Cancel")
        press(page, "Lock")

        changed = "[http]\nprotect_reads = true\n" + tank("t1", 3, 'description = "Rebuilt"')
        address = http.base_url.netloc.decode()
        with command(tmp_path / "log", "run", configured(tmp_path, changed), "--http", address):
            expect_lost(page, "shows nothing without the token")
            press(page, "Enter the token")
            send(page, "Unlock", Token=TOKEN)
            expect_live(page)
            expect(page.get_by_role("heading", level=1)).to_contain_text("Rebuilt")
            with page.expect_download() as download:
                press(page, "Download CSV")
            assert download.value.path().read_text().startswith("time,")


def test_a_page_from_a_proxy_in_place_of_data_is_a_lost_connection(demo, visit):
    page = visit(demo)
    expect_live(page)
    page.route("**/overview", lambda route: route.fulfill(content_type="text/html", body="<h1>Log in</h1>"))
    expect_lost(page, "Connection lost")


def test_trends_that_cannot_be_read_are_greyed_while_the_numbers_stay_live(demo, visit):
    page = visit(demo, "sensors/cstr")
    page.route("**/history?*", lambda route: route.fulfill(status=429, json={"detail": "too busy"}))
    expect(page.get_by_text("The trends are not up to date: too busy.")).to_be_visible()
    expect(page.locator(".charts")).to_have_css("filter", "grayscale(1)")
    expect_live(page)
    page.unroute("**/history?*")
    expect(page.locator(".charts")).to_have_css("filter", "none")


def test_a_value_marked_bad_is_not_shown_even_if_it_is_sent(demo, visit):
    def spoil(sensor):
        for each in sensor["estimates"].values():
            each |= {"value": 123.0, "quality": "bad"}

    page = visit(demo, "sensors/cstr")
    altered(page, "**/sensors/cstr", spoil)
    expect(page.locator(".headline .value")).to_have_text("—")
    expect(card(page, "Estimates").locator(".value")).to_have_text(["—"] * 6)


def test_a_headline_with_no_value_is_not_called_good(demo, visit):
    def spoil(sensor, estimate):
        sensor |= {"quality": "good", "reasons": [], "rules": []}
        estimate |= {"value": None, "sd": None, "quality": "bad"}

    page = visit(demo)
    altered(page, "**/overview", lambda all: spoil(all["sensors"][0], all["sensors"][0]["headline"]))
    altered(page, "**/sensors/cstr", lambda sensor: spoil(sensor, sensor["estimates"]["c_a"]))
    expect(page.locator(".tile")).to_contain_text("c_a has no value")
    expect(page).to_have_title("1 bad · softgauge")
    page.locator(".tile").click()
    expect(page.locator(".headline .known")).to_have_text("Bad")
    expect(page).to_have_title("Bad · cstr · softgauge")


def test_a_source_with_one_dead_device_is_not_called_good(demo, visit):
    page = visit(demo)
    altered(page, "**/overview", lambda all: all["sources"][0].update(up=True, problem="device 7: no reply"))
    expect(page.locator("main > .notices")).to_contain_text("is partly down: device 7: no reply")
    expect(page.locator("details .known").first).to_have_text("Uncertain")


def test_a_hidden_tab_does_not_take_the_title_of_a_healthy_one(demo, visit):
    page = visit(demo, "sensors/cstr")
    expect_live(page)
    page.evaluate("Object.defineProperty(document, 'hidden', { value: true })")
    expect(page).to_have_title("Paused · cstr · softgauge")


def test_an_unknown_sensor_is_named(demo, visit):
    expect(visit(demo, "sensors/r999").locator("#banner")).to_contain_text("There is no sensor 'r999'")
