import re

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.browser import launch_chromium

PATIENCE = 60_000


@pytest.fixture(scope="module")
def browser(program):
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield launch_chromium(playwright, program("chromium"))


@pytest.fixture
def page(browser):
    """A page that may log no error or warning. Chromium itself logs refusals, which it handles."""
    console = []
    with browser.new_context(viewport={"width": 1100, "height": 900}) as context:
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        loud = ("error", "warning")
        page.on("console", lambda line: line.type in loud and console.append(line.text))
        page.on("pageerror", lambda error: console.append(f"uncaught: {error}"))
        yield page
    assert [line for line in console if not re.search(r"status of (401|404|422) ", line)] == []
