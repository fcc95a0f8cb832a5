"""History on the page, in real Chromium."""

import shutil
import time
from datetime import datetime, timedelta, timezone

from playwright.sync_api import expect

from tests.browser.visits import confirm, dialog, look, open_tab, pick, press, share_notes
from tests.support.people import eventually

TOKYO = timezone(timedelta(hours=9))


def test_a_deleted_directory_a_version_and_a_time_come_back(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"plan.txt": "first", "trip/a": "1", "trip/b": "2"}, "--write")
    moment = int(time.time()) + 1
    eventually(lambda: time.time() > moment + 1)
    bob.write("plan.txt", "second")
    alice.gets("plan.txt", "second")
    shutil.rmtree(alice.folder / "trip")
    eventually(lambda: not (bob.folder / "trip").exists())

    page = visit(alice, "History")
    expect(page.locator(".timeline")).to_contain_text("trip/a was deleted")
    look(page, "history")
    press(page, "Restore trip/a")
    page.get_by_label("What to bring back").select_option("trip")
    look(page, "restore")
    confirm(page, "Restore")
    bob.gets("trip/a", "1")
    bob.gets("trip/b", "2")

    open_tab(page, "Files")
    press(page, "Versions of plan.txt")
    expect(page.locator(".timeline li")).to_have_count(1)
    press(page, "Open plan.txt")
    expect(dialog(page).locator("pre")).to_have_text("first")
    page.keyboard.press("Escape")
    press(page.locator("#panel"), "notes")
    expect(page.locator(".trail")).to_have_text("notes")
    press(page, "Go back to a time…")
    typed = datetime.fromtimestamp(moment, TOKYO).strftime("%Y-%m-%dT%H:%M:%S").removesuffix(":00")
    page.get_by_label("As it was on").fill(typed)
    confirm(page, "Restore")
    bob.gets("plan.txt", "first")


def test_a_reader_restores_into_another_folder(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"plan.txt": "first"})
    alice.write("plan.txt", "second")
    bob.gets("plan.txt", "second")
    (elsewhere := bob.folder.parent / "old").mkdir()
    page = visit(bob, "History")
    press(page, "Restore plan.txt")
    expect(dialog(page)).to_contain_text("nobody else gets it")
    pick(page, bob, elsewhere)
    confirm(page, "Choose this folder")
    confirm(page, "Restore")
    assert ((elsewhere / "plan.txt").read_text(), bob.read("plan.txt")) == ("first", "second")
