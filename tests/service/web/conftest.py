"""One browser and one demo for all tests of the operator page. Every test also checks the page's conduct."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.runtime.support import TOKEN, served
from tests.service.web.support import site
from tests.support import tool

_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]
_PATIENCE_MS = 120_000
_REPORT_VIOLATIONS = """
addEventListener("securitypolicyviolation", (event) => reportError(new Error(event.violatedDirective)))
"""


# Not for the session: while Playwright is open it holds the thread's event loop, which other tests need.
@pytest.fixture(scope="package")
def browser():
    path = tool("chromium")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_FLAGS)


@pytest.fixture(scope="package")
def running_demo(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with served(folder, "demo", "cstr", "--opcua", "127.0.0.1:0", "--state-dir", folder / "state") as both:
        yield both


@pytest.fixture
def demo(running_demo):
    """A client of the demo. Whatever the test does to the plant is undone."""
    http = running_demo[1]
    yield http
    plant = http.get("/api/v1/demo/cstr").json()
    calm = {key: dict.fromkeys(plant[key], False) for key in ("upsets", "broken_wires")}
    calm |= {"inputs": dict.fromkeys(plant["inputs"]), "link_cut": False}
    http.post("/api/v1/demo/cstr", json=calm).raise_for_status()


@pytest.fixture(scope="package")
def plant(browser, tmp_path_factory):
    """A client of `softgauge run`, with a sensor of every kind."""
    folder = tmp_path_factory.mktemp("site")
    with served(folder, "run", site(folder)) as (_, http):
        http.post("/api/v1/sensors/htc/batch").raise_for_status()
        yield http


@pytest.fixture
def visit(browser):
    """Opens a page. None may throw, break its security policy or ask anything of another origin."""
    contexts, misconduct = [], []

    def open_page(http, place="", *, unlocked=True, **options):
        origin = str(http.base_url).rstrip("/")
        # A zone that is not a whole number of hours from UTC shows up any mistake with local times.
        contexts.append(context := browser.new_context(timezone_id="Asia/Kolkata", **options))
        context.set_default_timeout(_PATIENCE_MS)
        context.add_init_script(_REPORT_VIOLATIONS)
        context.on("request", lambda each: each.url.startswith(f"{origin}/") or misconduct.append(each.url))
        page = context.new_page()
        page.on("pageerror", lambda error: misconduct.append(error.stack))
        if unlocked:
            page.goto(f"{origin}/#token={TOKEN}")
        page.goto(f"{origin}/#/{place}")
        return page

    yield open_page
    for context in contexts:
        context.pages[0].unroute_all(behavior="ignoreErrors")
        context.close()
    assert not misconduct
