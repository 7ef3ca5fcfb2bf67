"""Real Chromium, with a record of all that a page logs and asks for."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.tools import tool

expect.set_options(timeout=30_000)


@contextmanager
def chromium():
    program = tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@contextmanager
def watched_page(browser, url):
    """Fails on a request to another host, and on any error that the test has not taken from `page.errors`."""
    page = browser.new_page(
        base_url=url, viewport={"width": 1440, "height": 900}, color_scheme="light", reduced_motion="reduce"
    )
    page.set_default_timeout(60_000)
    page.errors, asked = [], []
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.errors.append(str(error)))
    page.on("request", lambda request: asked.append(request.url))
    try:
        yield page
    finally:
        page.close()
    assert asked
    foreign = [each for each in asked if not each.startswith((f"{url}/", "data:", "blob:"))]
    assert not foreign, foreign
    assert not page.errors, page.errors


def forgive(page, *words):
    """Chromium logs each failed request as an error, also where the test means it to fail."""
    page.goto("about:blank")
    page.errors[:] = [error for error in page.errors if not any(word in error for word in words)]
