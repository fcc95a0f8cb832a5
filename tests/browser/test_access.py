"""Links, the log, and the ways to end or to recover a share, in real Chromium."""

from playwright.sync_api import expect

from capabilities.keys import SecretKey
from tests.browser.visits import confirm, dialog, look, open_tab, pick, press, share_notes
from tests.support.people import eventually
from willowd.formats import ids

CAROL, THIEF = (ids.to_text(SecretKey(bytes([number]) * 32).public) for number in (1, 2))


def states(person):
    return [grant["state"] for grant in person.json("grants", "notes") if grant["granter"]]


def test_a_link_is_made_copied_again_logged_and_ended(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"recipes/soup.txt": "leeks"})
    bob.run("grant", "notes/recipes", "--to", CAROL)
    page = visit(alice)
    press(page, "recipes")
    press(page, "Make a link to notes/recipes")
    expect(dialog(page)).to_contain_text("Only programs on this computer can reach it")
    assert alice.json("status")["gateway"] is None
    page.keyboard.type("<b>for Gran")
    look(page, "make-link")
    confirm(page, "Switch links on and make it")
    url = dialog(page).locator("code").inner_text()
    assert url.startswith("http://127.0.0.1:") and len(url) < 80
    assert page.request.get(url + "soup.txt").text() == "leeks"
    look(page, "link")
    confirm(page, "Close")

    open_tab(page, "Log")
    expect(page.locator(".timeline")).to_contain_text("bob read recipes/soup.txt")
    expect(page.locator(".timeline")).to_contain_text("the link “<b>for Gran” read recipes/soup.txt")
    look(page, "log")
    open_tab(page, "Access")
    press(page, "Copy <b>for Gran")
    expect(dialog(page).locator("code")).to_have_text(url)
    confirm(page, "Close")
    expect(page.locator(".tree ul ul").first).to_contain_text(ids.short(CAROL))
    look(page, "access")
    press(page, "End <b>for Gran")
    confirm(page, "End the link")
    expect(page.locator("#panel")).to_contain_text("ended")
    assert page.request.get(url + "soup.txt").status == 403
    alice.run("config", "unset", "http")


def test_unsharing_and_leaving_say_what_they_do_and_ask(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"a": "1"})
    page = visit(alice, "Manage")
    press(page, "Leave…")
    expect(dialog(page)).to_contain_text("bob")
    look(page, "leave")
    confirm(page, "Cancel")
    look(page, "manage")
    press(page, "Stop sharing…")
    expect(dialog(page)).to_contain_text("bob")
    assert states(alice) == ["live"]
    confirm(page, "Stop sharing")
    assert states(alice) == ["revoked"]
    press(page, "Leave…")
    confirm(page, "Leave")
    expect(page.get_by_text("Nothing here yet")).to_be_visible()
    assert alice.read("a") == "1"


def test_a_recovery_file_is_saved_and_another_device_takes_over(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"a": "1"}, "--write")
    for receiver in (CAROL, THIEF):
        alice.run("grant", "notes", "--to", receiver)
    page = visit(alice, "Manage")
    press(page, "Save a recovery file…")
    pick(page, alice, alice.folder.parent)
    confirm(page, "Choose this folder")
    page.get_by_label("Passphrase, if").fill("horse")
    press(dialog(page), "Save")
    expect(dialog(page)).to_contain_text("passphrases differ")
    page.get_by_label("The same again").fill("horse")
    look(page, "recovery")
    confirm(page, "Save")
    expect(dialog(page)).to_contain_text("and a passphrase")
    stick = (alice.folder.parent / "notes.recovery").rename(bob.folder.parent / "notes.recovery")
    eventually(lambda: bob.id not in alice.json("grants", "notes")[0]["recovery_not_heard_by"])

    page = visit(bob, "Manage")
    press(page, "Take over…")
    pick(page, bob, stick)
    page.get_by_label("Its passphrase").fill("horse")
    confirm(page, "Next")
    page.get_by_label(ids.short(THIEF)).uncheck()
    look(page, "recover")
    confirm(page, "Take over")
    expect(dialog(page)).to_contain_text("now the owner")
    assert [grant["receiver"] for grant in bob.json("grants", "notes")] == [bob.id, CAROL]


def test_sharing_a_folder_that_holds_anothers_asks_first(pair, visit):
    alice, bob = pair
    share_notes(alice, bob, {"a": "1"})
    page = visit(bob)
    press(page, "Share a folder")
    page.get_by_label("Folder on this device").fill(str(bob.folder.parent))
    press(dialog(page), "Get a code")
    expect(dialog(page)).to_contain_text("shared too")
    page.get_by_label("Leave that out").check()
    look(page, "consent")
    with page.expect_request(lambda request: '"own_only":true' in (request.post_data or "")):
        confirm(page, "Go ahead")
    expect(dialog(page).locator("code")).to_contain_text("-")
