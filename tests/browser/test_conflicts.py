"""Conflicts on the page, in real Chromium."""

from playwright.sync_api import expect

from tests.browser.visits import PICTURE, button, confirm, look, open_tab, press, share_notes
from tests.support.people import eventually

LIST = "tent\nstove\nmap\nrope\nsocks\n"


def edit_apart(alice, bob, hers, his):
    bob.run("pause", "notes")
    for person, files in ((alice, hers), (bob, his)):
        for name, content in files.items():
            person.run("put", f"notes/{name}", "-", stdin=content)
    bob.run("resume", "notes")
    eventually(lambda: alice.json("status")["spaces"][0]["conflicts"] == len(hers))


def test_conflicts_show_both_sides_and_are_merged_or_both_kept(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"list.txt": LIST}, "--write")
    hers = {"list.txt": LIST.replace("tent", "big tent").encode(), "photo.png": PICTURE}
    edit_apart(alice, bob, hers, {"list.txt": f"{LIST}<b>boots\n".encode(), "photo.png": PICTURE + b"\0"})
    page = visit(alice, "Conflicts")
    expect(page.locator("#spaces [data-tone=warn]")).to_have_text("2 conflicts")
    expect(page.locator("#spaces [data-tone=good]")).to_have_count(0)
    for text in ("big tent", "<b>boots", "only from bob", "only from this device"):
        expect(page.locator(".diff")).to_contain_text(text)
    look(page, "conflict")
    press(page, "photo.png")
    expect(page.locator(".side img")).to_have_count(2)
    expect(button(page, "Merge photo.png")).to_have_count(0)
    look(page, "conflict-pictures")
    press(page, "Keep both photo.png")
    press(page, "Merge list.txt")
    bob.gets("list.txt", "big " + LIST + "<b>boots\n")
    assert {file.read_bytes() for file in alice.folder.glob("*.png")} == {PICTURE, PICTURE + b"\0"}
    expect(page.locator("#spaces [data-tone=good]")).to_have_text("up to date")


def test_names_stay_text_while_a_conflict_is_resolved_and_undone(pair, visit):
    (alice, bob), name = pair, "<img src=x onerror=alert(1)>\u202e.txt"
    shown = name.replace("\u202e", "\\u202e")
    alice.run("contact", "<b>bob", bob.id)
    share_notes(alice, bob, {name: "first"}, "--write")
    edit_apart(alice, bob, {name: b"alice's"}, {name: b"bob's"})
    page = visit(alice)
    expect(page.locator("#conflict-count")).to_have_text("1")
    for tab, text in [
        ("Files", shown),
        ("Access", "<b>bob"),
        ("Log", shown),
        ("Conflicts", "Cannot be merged"),
    ]:
        open_tab(page, tab)
        expect(page.locator("#panel")).to_contain_text(text)
        assert page.locator("main img, aside img, b, i").count() == 0
    assert alice.read(name) == "bob's"
    press(page, "Keep this one from this device")
    expect(page.locator("#panel")).to_contain_text("No conflicts")
    bob.gets(name, "alice's")
    open_tab(page, "History")
    press(page.locator(".timeline li", has_text="written by <b>bob"), f"Restore {shown}")
    confirm(page, "Restore")
    bob.gets(name, "bob's")
