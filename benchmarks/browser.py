"""Headless Chromium, for the page's tests and the pictures in the docs."""

from playwright.sync_api import Browser, Playwright

# Without these, Chromium calls its maker's servers.
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def launch_chromium(playwright: Playwright, path: str) -> Browser:
    return playwright.chromium.launch(executable_path=path, args=_QUIET)
