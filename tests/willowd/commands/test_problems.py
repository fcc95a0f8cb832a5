"""The actions of problems, and how `status` tells notices, pauses and conflicts from trouble."""

import time

import pytest
from msgspec.structs import replace

from tests.support.world import meet
from willowd.cli.status import status_lines
from willowd.commands.registry import COMMANDS
from willowd.commands.request import Context, read_fields
from willowd.folders.names import FORBIDDEN, NameRules
from willowd.formats.text import as_local_time
from willowd.reports.status import DaemonReport


def press(node, label, **given):
    """Carries out an action as the page does, from its data alone."""
    [action] = [a for problem in node.status().problems for a in problem.actions if a.label == label]
    assert set(action.needs) == set(given)
    request = read_fields({**action.arguments, **given}, COMMANDS[action.command])
    return request.perform(Context(node.device, DaemonReport(), None, print))


def line(report, start):
    return next(found for found in status_lines(report) if found[0].startswith(start))


@pytest.mark.parametrize(("label", "left"), [("Bring the files back", 120), ("Delete them everywhere", 0)])
def test_a_held_deletion_has_both_answers(world, label, left):
    alice, bob = world.pair({str(number): "" for number in range(120)})
    for name in alice.files():
        (alice.folder / name).unlink()
    alice.scan()
    press(alice, label)
    meet(alice, bob)
    assert (len(alice.files()), len(bob.files()), alice.problems()) == (left, left, {})


def test_a_missing_folder_reads_unlike_a_pause_and_can_be_found_again(world):
    alice = world.owner({"a": "1"})
    moved = alice.folder.rename(alice.folder.with_name("moved"))
    assert line(alice.status(), "space") == ("space   notes: waits for its folder", "red")
    assert (alice.status().spaces[0].state, alice.status().spaces[0].paused) == ("paused", False)
    press(alice, "Find the folder", directory=str(moved))
    assert alice.problems() == {}
    alice.store.pauses.pause(alice.space)
    assert line(alice.status(), "space") == ("space   notes: paused by you", "yellow")
    assert (alice.status().spaces[0].state, alice.status().spaces[0].paused) == ("alone", True)
    assert "'willowd resume notes'" in line(alice.status(), "notice")[0]


def test_set_aside_work_can_be_looked_at_and_accepted(world):
    alice = world.owner()
    bob, carol = world.member("bob", alice, write=True), world.member("carol", alice, write=True)
    meet(bob, alice)
    meet(carol, alice)
    bob.put("notes/late", "work")
    meet(bob, carol)
    alice.revoke(bob)
    meet(alice, carol)
    assert [change.path for change in press(carol, "Look at them")] == ["late"]
    press(carol, "Accept them")
    assert (carol.cat("notes/late"), carol.set_aside()) == (b"work", [])


def test_a_name_that_this_system_cannot_hold_is_a_notice(world, monkeypatch):
    alice, bob = world.pair()
    alice.put("notes/odd", "1")
    monkeypatch.setattr(NameRules, "refusal", lambda _, name: FORBIDDEN if name == b"odd" else None)
    meet(alice, bob)
    assert FORBIDDEN in line(bob.status(), "notice  notes/odd")[0]
    assert bob.status().spaces[0].state == "alone"


def test_a_space_with_conflicts_is_not_green(world):
    report = world.owner().status()
    for conflicts, colour in enumerate(["green", "yellow"]):
        space = replace(report.spaces[0], state="up to date", conflicts=conflicts)
        assert line(replace(report, spaces=[space]), "space")[1] == colour


@pytest.mark.posix("Windows cannot change a process's time zone")
def test_times_are_shown_in_the_local_zone(monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "EAST-9")
            time.tzset()
            assert as_local_time("2026-12-24T20:30:00Z") == "2026-12-25 05:30"
            assert as_local_time("9999-12-31T23:59:59Z") == "9999-12-31 23:59 UTC"
    finally:
        time.tzset()
