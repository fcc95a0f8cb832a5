"""The buttons that answer problems, in real Chromium."""

import shutil
import time

from playwright.sync_api import expect

from capabilities.timestamps import from_unix_ns
from tests.browser.visits import confirm, dialog, look, pick, press, share_notes
from tests.support.people import QUIET
from tests.support.world import DAY, World, meet, meet_all
from willowd.folders.deletions import MASS_DELETION


def test_a_held_deletion_is_undone_and_a_moved_folder_is_found(pair, visit):
    alice, _ = pair
    alice.write_all({f"many/{number}": "" for number in range(MASS_DELETION + 20)} | {"kept": "1"})
    alice.run("create", "notes", alice.folder)
    page = visit(alice)
    expect(page.locator("#panel")).to_contain_text(f"{MASS_DELETION + 21} files")
    shutil.rmtree(alice.folder / "many")
    problems = page.locator("#problems")
    press(problems, "Delete them everywhere")
    confirm(page, "Cancel")
    look(page, "problem")
    press(problems, "Bring the files back")
    alice.gets("many/7", "")
    expect(problems).to_be_empty()

    alice.folder = alice.folder.rename(alice.folder.with_name("moved"))
    press(problems, "Find the folder")
    pick(page, alice, alice.folder)
    confirm(page, "Choose this folder")
    confirm(page, "Use this folder")
    expect(page.locator("#space-place")).to_have_text(str(alice.folder))
    expect(problems).to_be_empty()


def test_a_local_change_is_reverted(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"a": "shared"})
    bob.write("a", "mine")
    page = visit(bob)
    press(page.locator("#problems"), "Revert")
    confirm(page, "Revert")
    bob.gets("a", "shared")
    expect(page.locator("#problems")).to_be_empty()


def test_work_that_was_set_aside_is_read_and_accepted(alice, visit):
    with World(alice.directory.parent) as world:
        world.now = from_unix_ns(time.time_ns()) - 9 * DAY
        owner = world.owner({"a": "1"})
        writer = world.member("bob", owner, write=True, lifetime=7 * DAY)
        reader = world.member("reader", owner)
        meet_all(owner, writer, reader)
        writer.write("late.txt", "late work")
        meet(writer, reader)
        world.now += 8 * DAY
        meet_all(owner, reader)
    alice.url = alice.start().run("open", "--no-browser", *QUIET)
    page = visit(alice)
    press(page.locator("#problems"), "Look at them")
    expect(dialog(page)).to_contain_text("late.txt")
    look(page, "set-aside")
    press(dialog(page), "Open late.txt")
    expect(dialog(page).locator("pre")).to_have_text("late work")
    confirm(page, "Close")
    confirm(page, "Close")
    press(page.locator("#problems"), "Accept them")
    confirm(page, "Accept them")
    alice.gets("late.txt", "late work")
