"""A real headless browser, for the report."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome", "microsoft-edge")


@pytest.fixture(scope="module")
def browser():
    found = os.environ.get("KEPLINK_BROWSER") or next(
        filter(None, map(shutil.which, BROWSERS)), None
    )
    if found is None:
        pytest.skip("no Chromium or Chrome on the PATH; KEPLINK_BROWSER names one")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found)


@pytest.fixture
def opened(browser):
    """Opens a folder's report. It may neither fail nor ask for anything else."""
    context, faults = browser.new_context(viewport={"width": 1500, "height": 1000}), []
    page = context.new_page()
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda own: "report.html" in own.url or faults.append(own.url))

    def open_report(folder):
        page.goto((folder / "report.html").as_uri())
        return page

    yield open_report
    context.close()
    assert faults == []


def listed(page):
    return page.locator("#list td.linkage").all_inner_texts()
