"""Lab samples, resets and batches, entered as an operator would."""

import re
from datetime import datetime

import pytest
from playwright.sync_api import expect

from tests.service.runtime.support import TOKEN
from tests.service.web.support import MARKUP, card, number, press, row, send

pytestmark = pytest.mark.slow


def newest_sample(http):
    return max(http.get("/api/v1/sensors/cstr/samples").json(), key=lambda each: each["reported_at"])


def test_a_lab_entry_survives_a_wrong_token_and_a_wrong_number(demo, visit):
    page = visit(demo, "sensors/cstr", unlocked=False)
    expect(page.locator(".headline .known")).to_have_text("Good")
    value = number(page.locator(".headline .value")) / 1000
    press(page, "Lab sample…")
    problem = page.get_by_role("dialog").get_by_role("alert")
    taken = page.get_by_label("Taken at").input_value()
    send(page, "Enter the sample", Value=str(value), Unit="mol/L", Sd="0.02", Note=MARKUP, Token="guess")
    expect(problem).to_have_text("The token is wrong.")
    send(page, "Enter the sample", Value="1,1", Token=TOKEN)
    expect(problem).to_contain_text("no comma")
    send(page, "Enter the sample", Value=str(value), Unit="kg")
    expect(problem).to_contain_text("kg")
    send(page, "Enter the sample", Unit="mol/L")
    expect(row(page, "Lab samples", MARKUP)).to_contain_text("Applied")
    expect(card(page, "Events")).to_contain_text(MARKUP)
    assert page.locator("main img, main b").count() == 0
    sample = newest_sample(demo)
    assert (sample["value"], sample["sd"]) == pytest.approx((1000 * value, 20))
    assert datetime.fromisoformat(sample["taken_at"]) == datetime.fromisoformat(f"{taken}+05:30")


def test_an_implausible_sample_is_held_then_confirmed_then_withdrawn(demo, visit):
    page = visit(demo, "sensors/cstr")
    expect(page.locator(".headline .known")).to_have_text("Good")
    press(page, "Draw a lab sample…")
    send(page, "Enter the sample", Value="111", Note="slipped a digit")
    sample = row(page, "Lab samples", "slipped a digit")
    expect(sample).to_contain_text("Held")
    expect(page.locator(".headline .notices")).to_contain_text("held as implausible")
    press(sample, "Confirm")
    send(page, "Confirm the sample")
    expect(sample).to_contain_text("Applied")
    press(sample, "Withdraw")
    send(page, "Withdraw the sample")
    expect(sample).to_contain_text("Withdrawn")
    assert newest_sample(demo)["status"] == "withdrawn"


def test_a_reset_needs_a_second_step_and_works_by_keyboard(demo, visit):
    def resets():
        return demo.get("/api/v1/sensors/cstr/events", params={"kinds": "reset"}).json()

    page, before = visit(demo, "sensors/cstr"), resets()
    page.get_by_role("button", name="Reset…").press("Enter")
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name="Reset…")).to_be_focused()
    assert resets() == before
    page.keyboard.press("Enter")
    page.keyboard.type("new catalyst\n")
    expect(page.locator("#toast")).to_have_text("The sensor is reset.")
    newest, *earlier = resets()
    assert (newest["note"], earlier) == ("new catalyst", before)
    press(page, "Lock")
    press(page, "Reset…")
    expect(page.get_by_label("Token")).to_be_visible()


def test_a_batch_is_started_with_its_charge_and_ended(plant, visit):
    page = visit(plant, "sensors/htc")
    expect(page.locator(".headline .value")).not_to_have_text("—")
    press(page, "Start batch…")
    page.get_by_label("Char price").fill("-1")
    send(page, "Start the batch")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("char_price")
    page.get_by_label("Char price").fill("12")
    send(page, "Start the batch")
    expect(card(page, "When to stop")).to_contain_text("Batch 2")
    expect(page.locator(".advice")).to_have_text(re.compile(r"Stop in \d h"))
    assert plant.get("/api/v1/sensors/htc").json()["batch"]["parameters"] == {"char_price": 12}
    press(page, "End batch…")
    send(page, "End the batch")
    expect(page.locator(".advice")).to_have_text("No batch is running")
    expect(page.locator(".headline .known")).to_have_text("Not running")
    expect(card(page, "Finished batches")).to_contain_text("char_price = 12")
    plant.post("/api/v1/sensors/htc/batch").raise_for_status()
