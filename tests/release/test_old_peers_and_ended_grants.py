"""Ended grants and recovery in spaces that the released program made, and beside peers that still run it."""

import pytest

from tests.support.people import QUIET, RELEASED, WILLOWD, eventually, released_program
from tests.support.stories import (
    check_is_shut_out,
    complains,
    create,
    has_no_problems,
    listed,
    owner_of,
    problems,
    set_aside,
    start_towards,
    sync_with,
    with_short_grant,
    write_recovery,
)
from willowd.formats import ids

FILES = {"a": "alice's"}
plain_and_sealed = pytest.mark.parametrize("sealed", [False, True], ids=["plain", "sealed"])


@pytest.fixture(autouse=True)
def released():
    released_program()


def old(people, *names):
    return [people.add(name, RELEASED) for name in names]


def upgrade(*persons):
    for person in persons:
        person.program = WILLOWD


def test_the_released_program_is_not_the_working_trees(people):
    assert b"No such command" in people.add("old", RELEASED).attempt("recover", "--help").stderr


@plain_and_sealed
def test_work_outlives_a_grant_of_the_release_and_an_old_reader_gets_the_vouched_version(people, sealed):
    """The old reader passes the end on without its cause, so Carol vouches only once she has met Alice."""

    def story(people, grant):
        alice, bob, carol, reader = old(people, "alice", "bob", "carol", "reader")
        create(alice, FILES, sealed=sealed)
        alice.share(carol, "notes", "--write")
        alice.share(reader)
        sync_with(carol.start(), alice)
        bob.write("report", "bob's")
        with grant.given(alice, bob.id) as ticket:
            bob.run("join", ticket, bob.folder)
            sync_with(carol, bob)
        carol.stop()
        return alice, carol, reader

    alice, carol, reader = with_short_grant(people, story)
    upgrade(alice, carol)
    sync_with(reader.start(), alice, carol)
    assert set_aside(carol) == ["report"] and carol.read("report") == "bob's"
    start_towards(reader, alice)
    start_towards(alice, carol)
    for person in (reader, alice):
        person.gets("report", "bob's")
    assert "upgrade it" in complains(alice, f"is shared with {ids.short(reader.id)}")
    assert set_aside(carol) == []
    for person in (alice, carol, reader):
        person.stop()


def test_an_old_peer_syncs_and_unpacks_beside_a_recovery_key_an_ending_and_set_aside_work(people):
    def story(people, grant):
        alice, bob, reader = map(people.add, ("alice", "bob", "reader"))
        create(alice, FILES, sealed=True)
        alice.share(reader)
        sync_with(reader.start(), alice)
        bob.write_all({"report": "bob's", "draft": "bob's"})
        with grant.given(alice, bob.id) as ticket:
            bob.run("join", ticket, bob.folder)
            sync_with(reader, bob)
        return alice, reader

    alice, reader = with_short_grant(people, story)
    peer, offline = old(people, "peer", "offline")
    for member in (peer, offline):
        alice.share(member, "notes", "--write")
    write_recovery(alice)
    start_towards(reader, alice)
    eventually(lambda: [c["here"] for c in alice.json("ls", "notes", "--set-aside")] == [True, True])
    reader.stop()

    start_towards(alice, peer)
    peer.gets("a", "alice's")
    alice.run("accept", "notes/report")
    peer.gets("report", "bob's")
    peer.write("b", "the old peer's")
    alice.gets("b", "the old peer's")
    assert "upgrade it" in complains(alice, f"is shared with {ids.short(peer.id)}")
    eventually(peer.is_level)
    assert problems(peer) == "" and peer.read("draft") is None and set_aside(alice) == ["draft"]
    assert f"disconnected from {alice.id}" not in peer.log.read_text()

    pack = people.root / "notes.pack"
    alice.run("pack", "notes", pack, "--for", offline.id)
    offline.run("unpack", pack)
    assert listed(offline) == ["a", "b", "report"] and offline.read("report") == "bob's"
    assert problems(offline) == ""
    for person in (alice, peer):
        person.stop()


@plain_and_sealed
def test_a_laptop_that_is_removed_after_the_upgrade_keeps_its_work(people, sealed):
    alice, desktop, laptop = old(people, "alice", "desktop", "laptop")
    create(alice, FILES, sealed=sealed)
    group = desktop.run("group", "create", "bob")
    desktop.run("group", "add", "bob", laptop.id)
    exported = desktop.run("group", "export", "bob").encode()
    for person in (alice, laptop):
        person.run("group", "import", "-", stdin=exported)
    ticket = alice.run("grant", "notes", "--to", group, "--write")
    for person in (desktop, laptop):
        person.run("join", ticket, person.folder)
    laptop.write("report", "bob's")
    sync_with(desktop.start(), alice, laptop)
    desktop.gets("report", "bob's")
    desktop.stop()

    upgrade(alice, desktop)
    desktop.run("group", "remove", "bob", laptop.id)
    start_towards(desktop.start(), alice)
    alice.gets("report", "bob's")
    eventually(alice.is_level)
    alice.stop()
    sync_with(desktop, alice)
    for person in (alice, desktop):
        assert person.read("report") == "bob's" and "set aside" not in problems(person)
    desktop.stop()


@pytest.mark.parametrize(
    ("sealed", "is_set_aside"),
    [(False, False), (False, True), (True, True)],
    ids=["plain", "plain-set-aside", "sealed-set-aside"],
)
def test_a_file_saved_between_two_write_grants_goes_out_after_the_upgrade(people, sealed, is_set_aside):
    alice, bob = old(people, "alice", "bob")
    create(alice, FILES, sealed=sealed)
    alice.share(bob, "notes", "--write")
    sync_with(alice.start(), bob)
    alice.run("revoke", "notes", "--from", bob.id)
    bob.run("put", "notes/report", stdin=b"bob's")
    alice.share(bob)
    if is_set_aside:
        start_towards(alice, bob)
        complains(bob, "revoked writer")
        bob.stop()
    alice.stop()

    upgrade(alice, bob)
    alice.share(bob, "notes", "--write")
    start_towards(alice.start(), bob)
    alice.gets("report", "bob's")
    has_no_problems(bob)
    assert bob.read("report") == "bob's"
    for person in (alice, bob):
        person.stop()


@plain_and_sealed
def test_an_old_peer_stays_with_the_thief_and_follows_once_it_is_upgraded(people, sealed):
    first, second, bob = old(people, "first", "second", "bob")
    create(first, FILES, sealed=sealed)
    for member in (second, bob):
        first.share(member, "notes", "--write")
    sync_with(bob.start(), first)
    upgrade(first, second)
    file = write_recovery(first)
    sync_with(bob, second)
    sync_with(first.start(), second)
    first.stop()

    second.run("recover", file)
    second.write("b", "second's")
    bob.write("own", "bob's")
    first.write("a", "thief's")
    sync_with(bob, first)
    bob.gets("a", "thief's")
    start_towards(bob, second)
    assert "upgrade it" in complains(second, f"is shared with {ids.short(bob.id)}")
    assert owner_of(bob) == first.id and bob.read("b") is None
    bob.stop()

    upgrade(bob)
    bob.start(*QUIET, "--peer", second.address)
    bob.gets("b", "second's")
    bob.gets("a", "alice's")
    second.gets("own", "bob's")
    assert owner_of(bob) == second.id and set_aside(bob) == ["a"]
    eventually(lambda: "upgrade it" not in problems(second))
    check_is_shut_out(first, bob)
    for member in (second, bob):
        member.stop()


def test_a_new_owner_that_first_meets_an_old_peer_after_the_recovery_says_that_it_needs_the_upgrade(people):
    first, second, bob = people.add("first"), people.add("second"), people.add("bob", RELEASED)
    create(first, FILES)
    for member in (second, bob):
        first.share(member)
    file = write_recovery(first)
    sync_with(first.start(), second)
    first.stop()
    second.run("recover", file)
    start_towards(bob.start(), second)
    assert "upgrade" in complains(second, bob.address)
