"""A path on disk in the place of SPACE/PATH."""

import pytest

from tests.support.systems import NEEDS_LINKS
from tests.support.world import meet
from willowd.cli.join_arguments import read_arguments
from willowd.commands import registry
from willowd.commands.request import Context
from willowd.commands.targets import target_of_place
from willowd.errors import UserError
from willowd.formats import codes, tickets
from willowd.reports.status import DaemonReport

CODE = "7-maple-otter-cloud"


@pytest.fixture
def bob(world):
    """His folder is the recipes of notes, and has a directory that is called like the space."""
    alice = world.owner({"recipes/soup": "1", "recipes/notes/a": "2", "recipes/gone": "3"})
    node = world.member("bob", alice, "notes/recipes", write=True)
    meet(alice, node)
    (node.folder / "gone").unlink()
    node.scan()
    return node


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (".", "notes/recipes"),
        ("soup", "notes/recipes/soup"),
        ("gone", "notes/recipes/gone"),
        ("./new", "notes/recipes/new"),
        ("../folder/notes/", "notes/recipes/notes"),
        ("notes/a", "notes/a"),
        ("ntoes/a", "ntoes/a"),
    ],
)
def test_a_word_is_a_space_first_and_then_a_path_on_disk_but_a_slip_makes_no_file(bob, typed, meant):
    assert target_of_place(bob.device, typed, str(bob.folder)) == meant


def test_a_path_outside_every_folder_is_refused(bob):
    assert target_of_place(bob.device, str(bob.folder / "soup"), "") == "notes/recipes/soup"
    with pytest.raises(UserError, match="lies in no synced folder"):
        target_of_place(bob.device, "..", str(bob.folder))


@NEEDS_LINKS
def test_a_synced_link_stands_for_itself_and_one_from_outside_for_its_target(world, bob):
    (bob.folder / "link").symlink_to("soup")
    (world.root / "shortcut").symlink_to(bob.folder)
    assert target_of_place(bob.device, "link", str(bob.folder)) == "notes/recipes/link"
    assert target_of_place(bob.device, "shortcut", str(world.root)) == "notes/recipes"


def test_requests_take_the_working_directory(bob):
    def perform(kind, *arguments):
        request = kind(*arguments, working_directory=str(bob.folder))
        return request.perform(Context(bob.device, DaemonReport(), None, print))

    assert [file.path for file in perform(registry.files.Ls, "soup")] == ["recipes/soup"]
    assert perform(registry.conflicts.Conflicts, ".") == []
    assert perform(registry.spaces.Leave, ".").hints[0] == "left notes"


@pytest.mark.parametrize(
    ("words", "directory"),
    [
        (["trip", CODE], "trip"),
        (["2026", CODE], "2026"),
        (["garden", "7", "maple", "otter", "cloud"], "garden"),
        (["7", "maple", "otter", "cloud", "garden"], "garden"),
        ([f"On the other device, within 10 minutes: willowd join {CODE} DIR", "trip"], "trip"),
    ],
)
def test_join_finds_a_code_before_or_after_the_directory(words, directory):
    text, found = read_arguments(words)
    assert (str(codes.parse_code(text)), found) == (CODE, directory)


def test_join_says_what_is_wrong_with_a_code():
    for words, cause in [
        (["trip", "177-maple-otter-cloud"], "1 to 99, not 177"),
        (["7-maple-oter-cloud"], "otter"),
    ]:
        with pytest.raises(UserError, match=cause):
            codes.parse_code(read_arguments(words)[0])


def test_join_finds_a_ticket_in_a_mail_or_a_file(world, tmp_path):
    alice = world.owner()
    ticket, other = (alice.grant("notes", world.node(name)) for name in ("bob", "carol"))
    wrapped = "\r\n> ".join(ticket[at : at + 60] for at in range(0, len(ticket), 60))
    mail = f"Hi Bob, willowd 2 is not out, so run\r\n> willowd join {wrapped} ~/notes\r\nand say if it works"
    (file := tmp_path / "mail.txt").write_text(mail, "utf-16")
    for words in ([mail, "notes"], [str(file), "notes"], ["notes", str(file)], ["notes", ticket]):
        text, directory = read_arguments(words)
        assert (tickets.parse_ticket(text).text(), directory) == (ticket, "notes")
    for text, cause in [
        (f"{ticket} or {other}", "2 tickets"),
        (mail.replace(ticket[-20:-10], "", 1)[:400], "cut off"),
    ]:
        with pytest.raises(UserError, match=cause):
            tickets.parse_ticket(text)
