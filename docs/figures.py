"""Regenerates the manual's pictures in docs/images: `python docs/figures.py [GROUP...] [--out FOLDER]`.

It needs the `dev` extra and a `chromium` on the PATH. To add pictures, add a function to `GROUPS`.
"""

import argparse
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import httpx
import plots
from playwright.sync_api import Page, expect, sync_playwright

PATIENCE_SECONDS = 300
_WINDOW = {"width": 1440, "height": 1050}
_CHROMIUM_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


@contextmanager
def demo(*arguments: str) -> Iterator[httpx.Client]:
    """`softgauge demo` on a free port, and a client of its REST API."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    token = secrets.token_hex(16)
    command = [
        sys.executable,
        "-m",
        "softgauge",
        "demo",
        *arguments,
        "--http",
        address,
        "--opcua",
        "127.0.0.1:0",
    ]
    headers = {"Authorization": f"Bearer {token}"}
    environment = os.environ | {"SOFTGAUGE_TOKEN": token}
    with (
        TemporaryFile("w+") as log,
        subprocess.Popen(command, env=environment, stdout=log, stderr=log) as process,
        httpx.Client(
            base_url=f"http://{address}/api/v1", headers=headers, trust_env=False, timeout=30
        ) as api,
    ):

        def answers() -> bool:
            if process.poll() is not None:
                log.seek(0)
                sys.exit(f"the demo has ended:\n{log.read()}")
            return api.get("overview").is_success

        try:
            wait_until(answers)
            yield api
        finally:
            process.terminate()


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if condition():
                return
        time.sleep(0.1)
    raise TimeoutError("the demo did not get there in time")


def wait_for_steps(api: httpx.Client, sensor: str, count: int) -> None:
    last = api.get(f"sensors/{sensor}").json()["step"] + count
    wait_until(lambda: api.get(f"sensors/{sensor}").json()["step"] >= last)


@contextmanager
def browser_page() -> Iterator[Page]:
    if not (chromium := shutil.which("chromium")):
        sys.exit("the screenshots need chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=_CHROMIUM_FLAGS)
        yield browser.new_page(viewport=_WINDOW, timezone_id="UTC")


def show(page: Page, api: httpx.Client, place: str) -> None:
    page.goto("about:blank")
    page.goto(str(api.base_url.join(f"/#/{place}")))
    expect(page.locator(".lab-verdict")).to_contain_text("lab", timeout=1000 * PATIENCE_SECONDS)
    page.wait_for_timeout(1500)  # for the trends, which are drawn on a canvas


def press_upset(api: httpx.Client, start_of_label: str) -> None:
    labels = [each for each in api.get("demo/cstr").json()["upsets"] if each.startswith(start_of_label)]
    api.post("demo/cstr", json={"upsets": {labels[0]: True}}).raise_for_status()


def operator_page(folder: Path) -> None:
    """The reactor after its catalyst is poisoned, and then with a wrong model and a laboratory."""
    with browser_page() as page, demo("cstr", "--speed", "120") as api:
        wait_for_steps(api, "cstr", 250)
        press_upset(api, "Poison the catalyst")
        wait_for_steps(api, "cstr", 200)
        show(page, api, "sensors/cstr")
        page.screenshot(path=folder / "operator-page.png")

    with browser_page() as page, demo("cstr", "--speed", "400") as api:
        wait_for_steps(api, "cstr", 150)
        press_upset(api, "Make the model wrong")
        wait_for_steps(api, "cstr", 1100)
        show(page, api, "sensors/cstr?last=14400")
        page.locator(".main").screenshot(path=folder / "operator-samples.png")
        page.get_by_role("region", name="Against the laboratory").screenshot(
            path=folder / "operator-record.png"
        )

        api.post("demo/cstr", json={"broken_wires": {"jacket_temperature": True}}).raise_for_status()
        diagram = page.get_by_role("region", name="Process", exact=True)
        expect(diagram).to_contain_text("Uncertain", timeout=1000 * PATIENCE_SECONDS)
        diagram.screenshot(path=folder / "operator-diagram.png")


def report(folder: Path) -> None:
    """The top of the report on a replay of a fouling jacket."""
    with TemporaryDirectory() as name, browser_page() as page:
        scratch = Path(name)
        plots.simulated(scratch, "--duration 2h --change ua*=0.8@30min")
        plots.softgauge(scratch, "replay cstr run.csv --out out.csv --report report.html")
        page.set_viewport_size({"width": 1100, "height": 800})
        page.goto((scratch / "report.html").as_uri())
        page.screenshot(path=folder / "report.png")


GROUPS: dict[str, Callable[[Path], None]] = {
    "estimate": plots.estimate,
    "quality": plots.quality,
    "samples": plots.samples,
    "control": plots.control,
    "report": report,
    "operator-page": operator_page,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Regenerate the manual's pictures.")
    parser.add_argument(
        "groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; by default all"
    )
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("images"), metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.groups if name not in GROUPS]:
        parser.error(f"there is no group {unknown[0]!r}; choose from {', '.join(GROUPS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.groups or GROUPS:
        GROUPS[name](arguments.out)
        print(f"{name}: written to {arguments.out}")


if __name__ == "__main__":
    main()
