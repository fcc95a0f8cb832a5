"""A second laptop takes a space over from a stolen one, with real daemons and the real command line."""

import pytest

from tests.support.people import QUIET, eventually
from tests.support.stories import (
    add_mirror,
    check_is_shut_out,
    complains,
    create,
    hints,
    listed,
    owner_of,
    reports_only_the_recovery,
    start_towards,
    sync_with,
    sync_without_daemons,
    write_recovery,
)
from willowd.formats import ids

FILES = {"a": "alice's", "recipes/soup": "leeks"}
plain_and_sealed = pytest.mark.parametrize("sealed", [False, True], ids=["plain", "sealed"])


def family(people, *, sealed):
    """Returns the owner's two laptops and a friend, who all may write and have not met yet."""
    first, second, bob = map(people.add, ("first", "second", "bob"))
    create(first, FILES, sealed=sealed)
    for member in (second, bob):
        first.share(member, "notes", "--write")
    return first, second, bob


@plain_and_sealed
def test_running_daemons_follow_a_recovery_and_the_thief_is_out(people, sealed):
    first, second, bob = family(people, sealed=sealed)
    file = write_recovery(first)
    start_towards(first.start(), second)
    bob.start(*QUIET, "--peer", first.address, "--peer", second.address)
    for member in (second, bob):
        member.gets("recipes/soup", "leeks")
        eventually(member.is_level)
    inode = (bob.folder / "a").stat().st_ino

    assert f"granted notes again to {ids.short(bob.id)}" in hints(second, "recover", file)
    second.write("b", "second's")
    bob.gets("b", "second's")
    bob.write("c", "bob's")
    second.gets("c", "bob's")
    assert owner_of(bob) == second.id and (bob.folder / "a").stat().st_ino == inode
    complains(first, "taken this device's place")
    first.stop()
    check_is_shut_out(first, bob)
    assert first.read("b") is None
    for member in (second, bob):
        reports_only_the_recovery(member, second)
    for member in (second, bob):
        member.stop()


@plain_and_sealed
def test_a_recovery_needs_no_daemon_and_one_sync_brings_a_friend_over(people, sealed):
    first, second, bob = family(people, sealed=sealed)
    file = write_recovery(first)
    for member in (second, bob):
        sync_without_daemons(first, member)
    second.run("recover", file)
    second.write("b", "second's")
    bob.write("c", "bob's")
    sync_without_daemons(*((bob, second) if sealed else (second, bob)))
    assert owner_of(bob) == second.id
    assert (bob.read("b"), second.read("c")) == ("second's", "bob's")
    reports_only_the_recovery(bob, second)


def test_a_thief_who_revokes_everyone_first_neither_stops_a_recovery_nor_follows_it(people):
    first, second, bob = family(people, sealed=True)
    spare = people.add("spare")
    file = write_recovery(first)
    sync_with(first.start(), second, bob)
    first.share(spare, "notes", "--write")
    sync_with(first, spare)
    for member in (second, bob):
        first.run("revoke", "notes", "--from", member.id)
    for member in (second, bob):
        start_towards(first, member)
        complains(member, "revoked")
    first.stop()
    bob.stop()
    [own] = [grant for grant in second.json("recover", file, "--list") if grant["is_this_device"]]
    assert own["state"] == "revoked" and own["revoked_at"]

    second.run("recover", file, "--all")
    second.write("b", "second's")
    sync_with(second, bob)
    assert bob.read("b") == "second's" and owner_of(bob) == second.id
    check_is_shut_out(spare, second)
    complains(second, f"is asked for by {ids.short(spare.id)}")
    second.stop()


def test_a_recovery_travels_through_a_mirror(people):
    first, second, bob = family(people, sealed=True)
    mirror = people.add("mirror")
    add_mirror(first, mirror)
    file = write_recovery(first)
    sync_with(mirror.start(), first, second, bob)
    second.run("recover", file)
    second.write("b", "second's")
    sync_with(mirror, second, bob)
    assert bob.read("b") == "second's" and owner_of(bob) == second.id
    assert [space["name"] for space in mirror.json("status")["spaces"]] == ["notes"]
    first.write("planted", "thief's")
    first.attempt("sync", *QUIET, "--peer", mirror.address, "--timeout", "1")
    sync_with(mirror, bob)
    assert "b" not in listed(first) and "planted" not in listed(bob)
    mirror.stop()


def test_a_friends_group_follows_and_a_group_with_the_stolen_laptop_does_not(people, bob):
    first, second = people.add("first"), people.add("second")
    create(first, FILES, sealed=True)
    own, friends = second.run("group", "create", "own"), bob.run("group", "create", "bob")
    second.run("group", "add", "own", first.id)
    for member, name, group in ((second, "own", own), (bob, "bob", friends)):
        first.run("group", "import", "-", stdin=member.run("group", "export", name).encode())
        member.run("join", first.run("grant", "notes", "--to", group, "--write"), member.folder)
    file = write_recovery(first)
    sync_with(first.start(), bob, second)
    first.stop()

    assert "has had a role in this group" in hints(second, "recover", file)
    start_towards(second.start(), bob)
    bob.write("b", "bob's")
    second.gets("b", "bob's")
    assert owner_of(bob) == second.id
    check_is_shut_out(first, bob)
    for member in (second, bob):
        member.stop()
