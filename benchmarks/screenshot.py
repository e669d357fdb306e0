"""Remakes the README's picture from a real demo: python -m benchmarks.screenshot

It needs the `dev` extra and chromium on PATH, and takes about a minute.
"""

import contextlib
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Page, expect, sync_playwright

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "dashboard.png"


@contextlib.contextmanager
def demo() -> Iterator[str]:
    """Runs the paper's 60 cameras, and yields the link to their page."""
    command = [sys.executable, "-m", "capbit", "demo", "--policy", "price"]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            for line in process.stderr or ():
                print(line, end="", file=sys.stderr)
                if link := re.search(r"http://\S+", line):
                    yield link[0]
                    return
            sys.exit("the demo served no page")
        finally:
            process.terminate()


def halve_the_storage(page: Page) -> None:
    page.get_by_role("button", name="Change capacity of storage").click()
    page.get_by_label("New capacity").fill("100 GB")
    page.keyboard.press("Enter")
    expect(page.locator("#news")).to_contain_text("was set to 100 GB", timeout=30_000)
    page.locator("h1").click()


def main() -> None:
    chromium = shutil.which("chromium") or sys.exit("install chromium, and put it on PATH")
    with sync_playwright() as playwright, demo() as link:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1400, "height": 1000}, device_scale_factor=1.5)
        page.goto(link)
        # Together these fill the charts' 30 s.
        page.wait_for_timeout(22_000)
        halve_the_storage(page)
        page.wait_for_timeout(9_000)
        page.screenshot(path=PICTURE)
    print(f"wrote {PICTURE}")


if __name__ == "__main__":
    main()
