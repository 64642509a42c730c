"""Which inputs moved a learned sensor's estimate."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.service.runtime.support import command, served
from tests.service.web.support import card, number, press
from tests.support import wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def blender(tmp_path):
    """The demo on a sensor learned from a history in which density = 800 + 3 syrup - water."""
    random = np.random.default_rng(1)
    syrup, water = np.repeat(random.normal(50, 5, (2, 60)), 10, axis=1)
    density = 800 + 3 * syrup - water + random.normal(0, 0.1, 600)
    history = np.column_stack([syrup, water, density])
    np.savetxt(tmp_path / "history.csv", history, delimiter=",", header="syrup,water,density", comments="")
    options = "--target", "density", "--row-period", "1 min", "--out", tmp_path / "blender.toml"
    with command(tmp_path / "learn.log", "learn", tmp_path / "history.csv", *options) as learning:
        assert learning.wait() == 0, (tmp_path / "learn.log").read_text()
    with served(
        tmp_path, "demo", tmp_path / "blender.toml", "--speed", 300, "--opcua", "127.0.0.1:0"
    ) as both:
        yield both[1]


def test_the_bars_tell_which_input_moved_the_estimate_and_by_how_much(blender, visit):
    def hold(**inputs):
        blender.post("/api/v1/demo/density", json={"inputs": inputs}).raise_for_status()
        step = sensor()["step"]
        wait_until(lambda: sensor()["step"] > step + 20)

    def sensor():
        return blender.get("/api/v1/sensors/density").json()

    def bar(name):
        return number(view.locator("li", has_text=name).locator(".live"))

    hold(syrup=50, water=45)
    start = sensor()["time"]
    hold(syrup=54, water=48)
    page = visit(blender)
    # The trend starts after the first setting, however long the browser took.
    page.route(
        "**/history?*points=*",
        lambda route: route.continue_(url=re.sub("start=[^&]*", f"start={start}", route.request.url)),
    )
    page.locator(".tile").click()
    view = card(page, "What moves density")
    expect(view.locator("li > :first-child").first).to_have_text("syrup")
    assert (bar("syrup"), bar("water")) == pytest.approx((12, -3), abs=0.5)
    expect(view).to_contain_text(re.compile(r"moved by \+(8\.[5-9]|9\.[0-5])"))
    press(view, "From the usual")
    assert bar("syrup") == pytest.approx(sensor()["estimates"]["syrup_effect"]["value"], abs=0.5)
    blender.post("/api/v1/demo/density", json={"link_cut": True}).raise_for_status()
    expect(view).to_contain_text("There is no estimate now")
    expect(view.locator("li")).to_have_count(0)
