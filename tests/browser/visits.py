"""Steps that the tests of the page share. With SCREENSHOTS set to a directory, pictures go there."""

import os
import pathlib

from playwright.sync_api import expect

from tests.support.people import eventually

PICTURE = (pathlib.Path(__file__).parents[2] / "docs/page.png").read_bytes()
PHONE = {"width": 360, "height": 740}

# This returns True if the Tab key reaches an element.
_IS_TAB_STOP = "(element) => element.tabIndex >= 0 && !element.disabled && element === document.activeElement"
_OVERFLOWS = """[document.documentElement, ...document.querySelectorAll('dialog')]
    .some((each) => each.scrollWidth > each.clientWidth)"""


def share_notes(alice, bob, files, *options):
    """Makes the space `notes` of these files, and waits until Bob has them."""
    alice.write_all(files)
    alice.run("create", "notes", alice.folder)
    alice.share(bob, "notes", *options)
    for name, text in files.items():
        bob.gets(name, text)


def dialog(page):
    """Returns the dialog that is on top."""
    return page.locator("dialog").last


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def press(within, name):
    """Presses a button with the keyboard."""
    target = button(within, name).first
    target.focus()
    assert target.evaluate(_IS_TAB_STOP)
    target.page.keyboard.press("Enter")


def confirm(page, name):
    """Presses a button of the dialog on top, and waits until that dialog has gone."""
    expect(button(dialog(page), name)).to_be_visible()
    shown = dialog(page).element_handle()
    press(dialog(page), name)
    failure = "(d) => d.isConnected && d.querySelector('form > .error').textContent"
    eventually(lambda: shown.evaluate(failure) != "")
    assert not shown.evaluate(failure)


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def pick(page, person, place):
    """Opens the picker of the dialog on top, and walks from the person's `~` to a place."""
    press(dialog(page), "Choose…")
    for name in ("Home", *place.relative_to(person.directory).parts):
        press(dialog(page).locator(".buttons" if name == "Home" else ".places"), name)
        if place.is_dir() or name != place.name:
            expect(dialog(page).locator(".places")).to_be_focused()


def look(page, name):
    """Checks that the page fits a phone, and takes its pictures."""
    wide, directory = page.viewport_size, os.environ.get("SCREENSHOTS")
    for scheme in ("dark", "light") if directory else ():
        page.emulate_media(color_scheme=scheme)
        page.screenshot(path=f"{directory}/{name}-{scheme}.png")
    page.set_viewport_size(PHONE)
    assert not page.evaluate(_OVERFLOWS)
    if directory:
        page.screenshot(path=f"{directory}/{name}-phone.png")
    page.set_viewport_size(wide)
