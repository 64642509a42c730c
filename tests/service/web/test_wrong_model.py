"""The demo's button that makes the model wrong. It has its own demo, since the laboratory never stops."""

import re

import pytest
from playwright.sync_api import expect

from tests.service.runtime.support import served
from tests.service.web.support import card


@pytest.mark.slow
def test_the_button_brings_samples_that_fill_the_record(visit, tmp_path):
    with served(tmp_path, "demo", "cstr", "--speed", 600, "--opcua", "127.0.0.1:0") as (_, http):
        page = visit(http, "sensors/cstr")
        expect(page.locator(".lab-verdict")).to_have_text("Not yet checked against the lab")
        page.locator(".part", has_text="Watch the lab put it right").get_by_role("button").click()
        expect(page.locator(".lab-verdict")).to_contain_text(re.compile(r"of the last \d+ in the band"))
        expect(card(page, "Against the laboratory").locator("canvas")).to_be_visible()
