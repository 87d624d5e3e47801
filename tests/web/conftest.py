import pytest
from playwright.sync_api import expect

from benchmarks.page import chromium
from tests.programs import need

# Generous, as every wait ends when its condition holds.
PATIENCE_MS = 60_000


# Not for the whole session: while Playwright is open, its event loop bars asyncio.run.
@pytest.fixture(scope="module")
def browser():
    need("chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with chromium() as browser:
        yield browser


@pytest.fixture
def visitor(browser, server):
    """A tab that isn't signed in. A script error or a breach of the policy fails the test."""
    context = browser.new_context(base_url=server.url)
    context.set_default_timeout(PATIENCE_MS)
    page = context.new_page()
    trouble = []

    def watch_console(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            trouble.append(message.text)

    def watch_requests(request):
        if not request.url.removeprefix("blob:").startswith((server.url, "data:")):
            trouble.append(request.url)

    page.on("console", watch_console)
    page.on("request", watch_requests)
    page.on("pageerror", trouble.append)
    page.goto("/")
    yield page
    context.close()
    assert not trouble


@pytest.fixture
def page(visitor, server):
    visitor.get_by_label("Token").fill(server.token)
    visitor.keyboard.press("Enter")
    expect(visitor.get_by_role("heading", name="Jobs")).to_be_visible()
    return visitor
