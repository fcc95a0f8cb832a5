"""Large spaces on the page, in real Chromium. With SOAK set they have 100,000 files."""

import time
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from tests.browser.visits import button, look, open_tab, press
from tests.stress.forms import IS_LONG
from tests.support.people import eventually

FILES = 100_000 if IS_LONG else 220


@contextmanager
def timed(step):
    began = time.monotonic()
    yield
    print(f"{step}: {time.monotonic() - began:.2f} s")


@pytest.mark.parametrize("directories", [1, max(FILES // 10, 110)], ids=["in one directory", "spread out"])
def test_a_large_space_comes_in_pages(pair, visit, directories):
    alice, _ = pair
    alice.write_all({f"{number % directories:05}/{number:06}.txt": "x" for number in range(FILES)})
    alice.run("create", "notes", alice.folder)
    page = visit(alice)
    panel, rows = page.locator("#panel"), page.locator("#panel .rows > li")
    eventually(lambda: f"{FILES:,} files" in panel.inner_text(), seconds=900)
    with timed("loading the page"):
        page.reload()
        expect(panel).to_contain_text(f"{FILES:,} files")
    total, hundredth, last = directories, "00100", f"{directories - 1:05}"
    if directories == 1:
        total, hundredth, last = FILES, "000100.txt", f"{FILES - 1:06}.txt"
        with timed("opening a directory"):
            press(page, "00000")
            expect(rows).to_have_count(100)
    with timed("turning a page"):
        press(page, "Next")
        expect(panel).to_contain_text(f"101 to {min(200, total)} of {total:,}")
    expect(button(page, hundredth)).to_be_visible()
    look(page, f"large-{directories}")
    with timed("finding a name"):
        page.get_by_role("searchbox").fill(last)
        expect(rows).to_have_count(1)
    for tab, text in [
        ("Conflicts", "No conflicts"),
        ("History", "no earlier"),
        ("Access", "owner"),
        ("Log", "Nobody"),
    ]:
        with timed(tab):
            open_tab(page, tab)
            expect(panel).to_contain_text(text)
