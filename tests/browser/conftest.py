import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock
from urllib.parse import urljoin

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.browser.visits import open_tab
from tests.support.people import QUIET, People

expect.set_options(timeout=60_000)


@pytest.fixture(scope="session")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "install Chromium; on Debian: apt-get install chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--disable-background-networking", "--disable-gpu"]
        )


@pytest.fixture(scope="session")
def daemons(tmp_path_factory):
    """Two connected daemons, which all the tests of the page share. Each has its own `~`."""
    with People(tmp_path_factory.mktemp("people")) as people:
        pair = []
        for name in ("alice", "bob"):
            person = people.add(name)
            person.run("config", "set", "name", name)
            with mock.patch.dict(os.environ, HOME=str(person.directory)):
                person.start(*QUIET, *(("--peer", pair[0].address) if pair else ()))
            person.url = person.run("open", "--no-browser", *QUIET)
            pair.append(person)
        yield pair
        for person in pair:
            person.stop()


@pytest.fixture
def pair(daemons):
    """Alice and Bob, who know each other, with no spaces and with folders that do not exist yet."""
    for person, other in (daemons, daemons[::-1]):
        person.folder = Path(tempfile.mkdtemp(dir=person.directory)) / "notes"
        person.run("contact", other.directory.name, other.id)
    yield daemons
    for person in daemons:
        for space in person.json("status")["spaces"]:
            person.run("leave", space["name"])


@pytest.fixture(scope="session")
def tabs(browser):
    """Two tabs, which all the tests of the page share, because a new one is costly."""
    with browser.new_context(
        locale="en-GB", timezone_id="Asia/Tokyo", permissions=["clipboard-read", "clipboard-write"]
    ) as context:
        context.set_default_timeout(60_000)
        yield [context.new_page(), context.new_page()]


@pytest.fixture
def visit(tabs):
    """Opens a person's page. A script error, a breach of its policy or a request elsewhere fails the test."""
    troubles, free = [], list(tabs)
    with ExitStack() as stack:

        def visit(person, tab=None):
            page = free.pop()
            own = (person.url, urljoin(person.url, "/file/"))
            stack.callback(page.goto, "about:blank")
            for event, listener in {
                "pageerror": lambda error: troubles.append(error),
                "dialog": lambda alert: (troubles.append(alert), alert.dismiss()),
                "console": lambda line: "Content Security" in line.text and troubles.append(line.text),
                "request": lambda request: request.url.startswith(own) or troubles.append(request.url),
            }.items():
                page.on(event, listener)
                stack.callback(page.remove_listener, event, listener)
            page.set_viewport_size({"width": 1040, "height": 720})
            page.goto(person.url)
            if tab:
                open_tab(page, tab)
            return page

        yield visit
    assert troubles == []
