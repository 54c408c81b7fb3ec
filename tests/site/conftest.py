import functools
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import sync_playwright

from tests.site.built import SITE


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="session")
def address():
    """Serve the site from a subfolder, as a project's page on a static host would be."""
    handler = functools.partial(QuietHandler, directory=SITE.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{SITE.name}/"
        server.shutdown()


@pytest.fixture(scope="session")
def browser():
    """Use the system's Chromium, or else the one from `playwright install chromium`."""
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, address):
    """A phone-sized page. An outside request is stopped, and fails the test as any error does."""
    problems = []

    def stop(route):
        problems.append(f"outside request: {route.request.url}")
        route.abort()

    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.route(lambda url: not url.startswith(address), stop)
    page.on("pageerror", lambda error: problems.append(f"script error: {error}"))
    page.on(
        "response", lambda reply: reply.status < 400 or problems.append(f"missing: {reply.url}")
    )
    yield page
    page.close()
    assert problems == []
