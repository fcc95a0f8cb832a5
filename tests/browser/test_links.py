"""The gateway's pages, in real Chromium at a phone's size."""

import os
import pathlib
import zipfile

import pytest
from playwright.sync_api import expect

from tests.support.people import WEB

PICTURE = (pathlib.Path(__file__).parents[2] / "docs/page.png").read_bytes()
SCRIPT = "<script>document.title = 'ran'; fetch('/did')</script>"
ODD = "<img src=x onerror=alert(1)> \"'&#?%.txt"


@pytest.fixture
def phone(browser, alice):
    alice.write_all(
        {
            "recipes/cakes/sponge.txt": "eggs",
            f"recipes/{ODD}": SCRIPT,
            "recipes/page.html": SCRIPT,
            "diary": "mine",
        }
    )
    alice.write(
        "recipes/drawing.svg", f'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9">{SCRIPT}</svg>'
    )
    alice.write(f"recipes/{'long' * 40}.txt", "word " * 500)
    (alice.folder / "recipes/photo.png").write_bytes(PICTURE)
    alice.run("create", "notes", alice.folder)
    with browser.new_context(viewport={"width": 375, "height": 667}, is_mobile=True) as context:
        page, troubles = context.new_page(), []
        page.on("dialog", troubles.append)
        page.on(
            "request",
            lambda request: (
                (request.url.endswith("/did") or request.headers.get("referer")) and troubles.append(request)
            ),
        )
        page.on("console", lambda line: "Content Security" in line.text and troubles.append(line.text))
        page.goto(alice.start(*WEB).run("link", "notes/recipes"))
        yield page
        assert troubles == []


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= 375")


def test_a_phone_lists_previews_and_downloads(phone):
    expect(phone.get_by_role("heading")).to_have_text("recipes")
    expect(phone.get_by_role("listitem")).to_have_count(6)
    expect(phone.locator("nav a")).to_have_count(0)
    assert fits(phone)
    if directory := os.environ.get("SCREENSHOTS"):
        phone.screenshot(path=f"{directory}/link.png")
    with phone.expect_download() as download:
        phone.get_by_role("link", name="Download all").click()
    assert download.value.suggested_filename == "recipes.zip"
    assert zipfile.ZipFile(download.value.path()).read("cakes/sponge.txt") == b"eggs"
    phone.get_by_role("link", name="photo.png").click()
    expect(phone.locator("img")).not_to_have_js_property("naturalWidth", 0)
    assert fits(phone)
    with phone.expect_download() as download:
        phone.get_by_role("link", name="Download").click()
    assert download.value.path().read_bytes() == PICTURE
    phone.get_by_role("link", name="recipes").click()
    phone.get_by_role("link", name="cakes").click()
    phone.get_by_role("link", name="sponge.txt").click()
    expect(phone.locator("pre")).to_have_text("eggs")


def test_no_served_file_or_name_runs_script(phone):
    listing = phone.url
    for name in (ODD, "page.html", "drawing.svg"):
        phone.goto(listing)
        phone.get_by_role("link", name=name).click()
        expect(phone).to_have_title(name)
        if name.endswith("svg"):
            expect(phone.locator("img")).to_have_js_property("naturalWidth", 9)
        else:
            expect(phone.locator("pre")).to_have_text(SCRIPT)
        raw = phone.url + "?raw"
        assert "sandbox;" in phone.request.get(raw).headers["content-security-policy"]
        with phone.expect_download() as download:
            phone.evaluate("url => { location.href = url }", raw)
        assert SCRIPT in download.value.path().read_text()
