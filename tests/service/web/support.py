"""A site to look at, and ways to find things on the page as a person would."""

import json
import re

from playwright.sync_api import expect

from tests.service.runtime.support import HEAD, sensor, source

MARKUP = '<img src="x" onerror="alert(1)"><b>bold</b>'
TANKS = 200
_TANK = f"""
from softgauge import Model

MARKUP = {MARKUP!r}
model = Model(MARKUP, warm_up="1 s", headline="level")
target = model.input("target", "m", nominal=2, description=MARKUP)
level = model.state("level", "m", initial=2, initial_sd=0.01, drift=0.01, description=MARKUP)
model.derivative(level, target - level)
model.alert_if(target > 5, MARKUP)
model.show_profile(MARKUP, {{MARKUP: level}})
model.show_margin(MARKUP, level, limit=10, warning=8)
"""


def tank(name, target, keys=""):
    return (
        f'[sensors.{name}]\nmodel = "tank.py:model"\nestimator = "open_loop"\n{keys}\n'
        f"[sensors.{name}.signals.target]\nvalue = {target}\n"
    )


def configured(folder, text):
    (folder / "tank.py").write_text(_TANK)
    (folder / "site.toml").write_text(HEAD + text)
    return folder / "site.toml"


def site(folder):
    """Many quiet tanks, then a full one with markup in all its texts, and the plants that declare views."""
    text = "".join(tank(f"tank_{number}", 2, 'period = "10 s"') for number in range(TANKS))
    text += tank("full", 9, f"description = {json.dumps(MARKUP)}")
    for plant in ("column", "gasifier", "htc"):
        own = sensor(plant, plant, without=["batch_running"]).replace('"plc"', f'"{plant}"')
        text += source(plant, plant) + own
    return configured(folder, text)


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def row(page, title, text):
    return card(page, title).locator("tbody tr").filter(has_text=text).first


def press(place, name):
    place.get_by_role("button", name=name, exact=True).click()


def send(page, verb, **fields):
    """Fill in the open form by its labels, and submit it."""
    dialog = page.get_by_role("dialog")
    for label, text in fields.items():
        dialog.get_by_label(label.replace("_", " "), exact=True).fill(text)
    press(dialog, verb)


def number(element):
    expect(element).to_have_text(re.compile(r"\d"))
    return float(element.text_content().replace("−", "-").replace("\u202f", ""))


def expect_live(page):
    expect(page.locator("#pulse")).to_have_text("Live")
    expect(page.locator("#banner")).to_be_hidden()
    expect(page.locator("main")).to_have_css("filter", "none")


def expect_lost(page, cause):
    expect(page.locator("#banner")).to_contain_text(cause)
    expect(page.locator("#banner")).to_be_in_viewport()
    expect(page).to_have_title(re.compile("^NOT LIVE"))
    expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    for value in page.locator(".figure .value, .diagram .live").all():
        expect(value).to_have_css("text-decoration-line", "line-through")
    assert set(page.locator(".badge:has(.unknown):visible").all_inner_texts()) == {"Unknown"}


def altered(page, pattern, change):
    """Have `change(document)` edit the real replies, for states that would take hours to come about."""

    def answer(route):
        document = route.fetch().json()
        change(document)
        route.fulfill(json=document)

    page.route(pattern, answer)
