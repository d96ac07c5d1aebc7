"""Debian's Chromium, which can reach only loopback."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

PHONE = {"width": 390, "height": 800}


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        yield browser
        browser.close()


def fits_the_phone(page):
    """Whether the page needs no sideways scrolling, and every cell of its tables is in sight."""
    hidden = """(cells, width) => cells.some(cell =>
        cell.getBoundingClientRect().right > width || cell.scrollWidth > cell.clientWidth + 1)"""
    narrow = page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    return narrow and not page.locator("td").evaluate_all(hidden, PHONE["width"])
