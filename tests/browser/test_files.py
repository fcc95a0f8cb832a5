"""Files on the page, in real Chromium."""

import os
import pathlib

from playwright.sync_api import expect

from tests.browser.visits import PICTURE, button, dialog, look, press, share_notes
from tests.support.people import eventually

SCRIPT = "<script>alert(location.href + document.referrer)</script>"
DRAWING = f'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload="alert(1)">{SCRIPT}</svg>'
ACTIVE_FILES = {
    "page.html": SCRIPT,
    "drawing.svg": DRAWING,
    "feed.xml": f'<html xmlns="http://www.w3.org/1999/xhtml">{SCRIPT}</html>',
    "paper.pdf": "%PDF-1.4\n1 0 obj <</OpenAction <</S/JavaScript/JS(app.alert(1))>>>> endobj",
    "wrong.png": SCRIPT,
    "bare": SCRIPT,
}


def saved(page, start):
    with page.expect_download() as download:
        start()
    return download.value


def test_files_have_dates_and_totals_and_open_and_download(pair, visit):
    alice, bob = pair
    alice.write("trip/notes é.txt", "first line\nsecond line")
    (alice.folder / "trip/photo.png").write_bytes(PICTURE)
    os.utime(alice.folder / "trip/notes é.txt", (1_000_000_000, 1_000_000_000))
    share_notes(alice, bob, {"trip/" + "long" * 50: "", "a": "12345"})
    page = visit(bob)
    expect(page.locator("#panel .rows li").first).to_contain_text("3 files")
    expect(page.locator("#panel > .row")).to_contain_text("4 files")
    press(page, "trip")
    expect(page.locator("#panel")).to_contain_text("22 B · 9 Sept 2001, 10:46")
    look(page, "files")
    press(page, "notes é.txt")
    expect(dialog(page).locator("pre")).to_have_text("first line\nsecond line")
    download = saved(page, lambda: press(dialog(page), "Download"))
    assert download.suggested_filename == "notes é.txt"
    page.keyboard.press("Escape")
    expect(button(page, "notes é.txt")).to_be_focused()
    press(page, "photo.png")
    eventually(lambda: dialog(page).locator("img").evaluate("picture => picture.naturalWidth"))
    look(page, "picture")
    page.keyboard.press("Escape")
    assert pathlib.Path(saved(page, lambda: press(page, "Download photo.png")).path()).read_bytes() == PICTURE
    page.go_back()
    expect(button(page, "a")).to_be_visible()


def test_a_peers_file_runs_no_script_and_is_not_told_the_secret(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, ACTIVE_FILES)
    page, requests = visit(bob), []
    page.on("request", lambda request: "/file/" in request.url and requests.append(request))
    for name in ACTIVE_FILES:
        press(page, name)
        expect(dialog(page).locator(".preview")).not_to_contain_text("Loading")
        assert dialog(page).locator("script, svg, iframe, object, embed").count() == 0
        page.keyboard.press("Escape")
    secret = bob.url.split("/")[-2]
    assert len(requests) == len(ACTIVE_FILES)
    for request, text in zip(list(requests), ACTIVE_FILES.values(), strict=True):
        assert secret not in request.url + str(request.all_headers())
        # This is what "open in a new tab" does. The file must be saved, and not shown.
        download = saved(page, lambda url=request.url: page.evaluate("(url) => { location = url }", url))
        assert pathlib.Path(download.path()).read_text() == text
    assert page.url == bob.url
