import contextlib
import re

import pytest

from scripts.browser import chromium


@pytest.fixture(scope="package")
def browser():
    with chromium() as own:
        yield own


@pytest.fixture
def show(browser, tmp_path):
    """Opens a page. It must ask for nothing but itself, and raise no error."""
    faults = []

    def opened(text, **options):
        (path := tmp_path / "report.html").write_text(text, "utf-8")
        options = {"viewport": {"width": 1280, "height": 720}} | options
        page = stack.enter_context(browser.new_context(offline=True, **options)).new_page()
        is_own = re.compile(f"data:|{re.escape(tmp_path.as_uri())}/").match
        page.on("request", lambda request: is_own(request.url) or faults.append(request.url))
        page.on("console", lambda line: line.type != "error" or faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        return page

    with contextlib.ExitStack() as stack:
        yield opened
    assert not faults
