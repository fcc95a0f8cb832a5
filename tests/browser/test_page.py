"""The page as a whole, in real Chromium: a first share, progress, and this device's settings."""

import re

from playwright.sync_api import expect

from tests.browser.visits import button, confirm, dialog, look, open_tab, pick, press, share_notes
from tests.support.people import eventually
from tests.support.world import noise


def tab_to(page, name):
    """Presses Tab until the button of this name has the focus, and then Enter."""
    expect(target := button(page, name).last).to_be_visible()
    for _ in range(30):
        if target.evaluate("(element) => element === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach {name}")


def type_fields(page, first, *others):
    """Types texts with a Tab between them. A space ticks a box."""
    page.keyboard.insert_text(first)
    for text in others:
        page.keyboard.press("Tab")
        (page.keyboard.insert_text if text.strip() else page.keyboard.type)(text)


def test_sharing_joining_and_revoking_by_keyboard(pair, visit):
    alice, bob = pair
    alice.write("a", "text")
    bob.write("mine", "private")
    here, there = visit(alice), visit(bob)
    expect(here.get_by_text("Nothing here yet")).to_be_visible()
    tab_to(here, "Share a folder")
    here.keyboard.type("nowhere\n")
    expect(here.locator("dialog .error")).to_contain_text("whole path")
    here.keyboard.press("Control+a")
    type_fields(here, str(alice.folder), "", "", " \n")
    expect(code := here.locator("dialog code")).to_contain_text("-")
    look(here, "share")

    tab_to(there, "Join")
    type_fields(there, code.inner_text(), str(bob.folder), "", " ", alice.address)
    look(there, "join")
    there.keyboard.press("Enter")
    expect(dialog(there)).to_contain_text("Go ahead?")
    assert alice.read("mine") is bob.read("a") is None
    tab_to(there, "Go ahead")
    bob.gets("a", "text")
    alice.gets("mine", "private")
    expect(here.locator("#toast")).to_contain_text("bob")
    expect(there.locator("#spaces")).to_contain_text("up to date")
    expect(there.locator("#peers")).to_contain_text("alice")

    here.get_by_role("tab", name="Files").press("End")
    for _ in range(2):
        here.keyboard.press("ArrowLeft")
    tab_to(here, "Revoke bob")
    tab_to(here, "Revoke")
    expect(here.locator("#panel")).to_contain_text("revoked")
    expect(there.locator("#problems")).to_contain_text("notes")


def test_folders_are_picked_and_made_and_a_cancelled_code_ends(pair, visit):
    alice, bob = pair
    alice.write("a", "text")
    here, there = visit(alice), visit(bob)
    press(here, "Share a folder")
    pick(here, alice, alice.folder)
    confirm(here, "Choose this folder")
    press(dialog(here), "Get a code")
    cancelled = here.locator("dialog code").inner_text()
    here.keyboard.press("Escape")
    press(here, "Share notes")
    press(dialog(here), "Get a code")
    press(dialog(here), "Copy code")
    expect(dialog(here)).to_contain_text("Copied")
    code = here.evaluate("navigator.clipboard.readText()")
    waiting = here.request.post(alice.url + "call", data={"command": "await share", "code": cancelled})
    assert "error" in waiting.json()

    press(there, "Join")
    there.get_by_label("Code or ticket").fill(code)
    pick(there, bob, bob.folder.parent)
    press(dialog(there), "New folder")
    there.keyboard.type("a/b\n")
    expect(dialog(there)).to_contain_text("no slash")
    there.keyboard.press("Control+a")
    there.keyboard.type("<b>shared\n")
    expect(dialog(there).locator(".trail")).to_contain_text("<b>shared")
    look(there, "picker")
    expect(dialog(there)).to_contain_text("No folders in here")
    confirm(there, "Choose this folder")
    confirm(there, "Join")
    bob.folder = bob.folder.parent / "<b>shared/notes"
    bob.gets("a", "text")
    expect(button(there, "a")).to_be_visible()


def test_progress_is_live_and_the_page_has_a_dark_form(pair, visit):
    alice, bob = pair
    files = {
        "recipes/soup.txt": "leeks\n" * 90,
        "recipes/cake.txt": "eggs\n" * 300,
        "packing list.txt": "socks\n" * 40,
    }
    share_notes(alice, bob, files | {"budget.csv": "rent,900\n" * 700}, "--write")
    (photos := bob.folder.parent / "trip").mkdir()
    for number in range(12):
        (photos / f"{number}.jpg").write_bytes(noise(2**20, number))
    bob.run("create", "trip", photos)
    alice.run("config", "set", "download_limit", "600 KiB")
    alice.run("join", bob.run("grant", "trip", "--to", alice.id), alice.folder.parent / "trip")
    page = visit(alice)
    expect(page.locator("#spaces")).to_contain_text("left")
    page.wait_for_selector("progress[value^='0.']")
    expect(page.locator("#spaces li").first).to_contain_text("up to date")
    page.locator("#space-place").evaluate("place => place.hidden = true")  # a temporary directory's name
    page.set_viewport_size({"width": 1040, "height": 500})
    look(page, "page")
    alice.run("config", "unset", "download_limit")
    grounds = set()
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        grounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(grounds) == 2


def test_pausing_naming_and_settings(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"a": "1"})
    page = visit(bob)
    press(page, "Pause")
    expect(page.locator("#spaces")).to_contain_text("paused")
    assert bob.json("status")["spaces"][0]["paused"]
    alice.write("a", "2")
    press(page.locator("#space"), "Resume")
    bob.gets("a", "2")

    press(page, "Settings")
    press(page, "Copy this device's id")
    eventually(lambda: page.evaluate("navigator.clipboard.readText()") == bob.id)
    press(page, "Pause everything")
    expect(button(page, "Resume everything")).to_be_focused()
    assert bob.json("status")["paused"]
    press(page.locator("#problems"), "Resume")
    expect(button(page, "Pause everything")).to_be_visible()

    press(page, "Forget name alice")
    press(page, f"Name device {alice.id[:16]}")
    page.keyboard.type("<b>Alice\n")
    expect(page.locator("#peers")).to_contain_text("<b>Alice")
    assert [contact["name"] for contact in bob.json("contact")] == ["<b>Alice"]

    press(page, "Change Days of history")
    page.get_by_role("textbox", name="Days of history").fill("soon")
    page.keyboard.press("Enter")
    expect(dialog(page).locator(".error")).to_contain_text("number of days")
    page.get_by_role("textbox", name="Days of history").fill("90")
    confirm(page, "Save")
    expect(page.locator("#settings")).to_contain_text("Days of history: 90")
    page.evaluate("scrollTo(0, 0)")
    look(page, "settings")
    press(page, "Change Days of history")
    page.get_by_role("textbox", name="Days of history").fill("")
    confirm(page, "Save")
    assert bob.run("config", "get", "history_days") == "30"
    page.go_back()
    open_tab(page, "Access")
    expect(page.locator(".tree")).to_contain_text("<b>Alice")
    assert not re.search("[a-z2-7]{20}", page.locator(".tree").inner_text())
