"""What becomes of a writer's work when its grant ends, with real daemons and real expiries."""

import subprocess

import pytest

from tests.support.people import QUIET, eventually
from tests.support.stories import (
    add_mirror,
    complains,
    create,
    failure,
    has_no_problems,
    hints,
    problems,
    set_aside,
    start_towards,
    sync_with,
    with_short_grant,
)
from willowd.formats import ids

FILES = {"a": "alice's"}
REPORT = {"report": "bob's"}
plain_and_sealed = pytest.mark.parametrize("sealed", [False, True], ids=["plain", "sealed"])


def hand_in(people, terms, *, sealed, to_group=False, renew=False, files=REPORT):
    """Returns Alice, Bob and a holder with these terms, to which Bob gave files before his grant expired.

    Only the holder's daemon runs, and Alice has been away since before the files were written.
    """

    def story(people, grant):
        alice, bob, holder = map(people.add, ("alice", "bob", "holder"))
        create(alice, FILES, sealed=sealed)
        if terms == ["--mirror"]:
            add_mirror(alice, holder)
        else:
            alice.share(holder, "notes", *terms)
        sync_with(holder.start(), alice)
        receiver = bob.run("group", "create", "bob") if to_group else bob.id
        if to_group:
            alice.run("group", "import", "-", stdin=bob.run("group", "export", "bob").encode())
        bob.write_all(files)
        with grant.given(alice, receiver) as ticket:
            bob.run("join", ticket, bob.folder)
            if renew:
                alice.run("grant", "notes", "--to", receiver, "--write", "--expires", "1w")
            # The holder must hear of a renewal, and must pass on what lets a group's member write.
            if renew or to_group:
                sync_with(holder, alice)
            sync_with(holder, bob)
        return alice, bob, holder

    return with_short_grant(people, story)


@pytest.mark.parametrize(
    ("terms", "sealed"), [(["--write"], False), (["--mirror"], True)], ids=["writer", "mirror"]
)
def test_a_report_handed_in_before_the_expiry_reaches_a_granter_who_was_away(people, terms, sealed):
    alice, bob, holder = hand_in(people, terms, sealed=sealed)
    start_towards(holder, alice)
    alice.gets("report", "bob's")
    eventually(alice.is_level)
    alice.stop()
    sync_with(holder, alice)
    assert alice.read("report") == "bob's" and set_aside(alice) == []
    assert problems(alice) == problems(holder) == ""
    assert "expired" in problems(bob) and "set aside" not in problems(bob)
    holder.stop()


@pytest.mark.parametrize(("sealed", "to_group"), [(False, True), (True, False)], ids=["group", "sealed"])
def test_a_writer_vouches_for_a_report_when_the_granter_has_ended_the_grant_elsewhere(
    people, sealed, to_group
):
    alice, _, carol = hand_in(people, ["--write"], sealed=sealed, to_group=to_group)
    carol.stop()
    inode = (carol.folder / "report").stat().st_ino
    reader = people.add("reader")
    alice.share(reader)
    sync_with(reader.start(), alice)
    start_towards(reader, carol, alice)
    alice.gets("report", "bob's")
    assert (carol.folder / "report").stat().st_ino == inode
    for person in (alice, carol, reader):
        has_no_problems(person)
    for person in (alice, carol, reader):
        person.stop()


def test_nothing_happens_to_a_report_whose_grant_was_renewed_in_time(people):
    alice, _, reader = hand_in(people, [], sealed=False, renew=True)
    sync_with(reader, alice, alice)
    assert alice.read("report") == reader.read("report") == "bob's"
    assert problems(alice) == problems(reader) == ""
    reader.stop()


@plain_and_sealed
def test_work_that_only_a_reader_had_is_reported_read_and_accepted(people, sealed):
    files = {"report": "bob's", "drafts/one": "first", "two": "second"}
    alice, bob, reader = hand_in(people, [], sealed=sealed, files=files)
    start_towards(reader, alice)
    assert "willowd accept notes" in complains(alice, f"changes by {ids.short(bob.id)}")
    eventually(
        lambda: set(files) <= {c["path"] for c in alice.json("ls", "notes", "--set-aside") if c["here"]}
    )
    assert "expired" in failure(bob, "sync", *QUIET, "--peer", alice.address)
    assert "that the others set aside" in bob.run("status")

    assert f"report  5 B, by {ids.short(bob.id)}" in alice.run("ls", "notes", "--set-aside")
    assert alice.run("cat", "notes/report", "--set-aside") == "bob's"
    assert alice.read("report") is None
    assert "write" in failure(reader, "accept", "notes")
    assert "nothing by" in failure(alice, "accept", "notes", "--from", reader.id)

    assert "accepted 1 change" in hints(alice, "accept", alice.folder / "report")
    assert alice.read("report") == "bob's"
    subprocess.run(alice.command("accept", "drafts"), cwd=alice.folder, check=True)
    reader.gets("drafts/one", "first")
    alice.stop()
    assert set_aside(alice) == ["two"]
    alice.run("accept", "notes", "--dismiss")
    assert problems(alice) == ""
    alice.run("accept", "notes", "--from", bob.id)
    sync_with(reader, alice)
    for name, text in files.items():
        reader.gets(name, text)
    has_no_problems(reader)
    reader.stop()


@plain_and_sealed
def test_a_writer_made_a_reader_and_then_a_writer_again_sends_its_file(alice, bob, sealed):
    create(alice, FILES, sealed=sealed)
    alice.share(bob, "notes", "--write")
    sync_with(alice.start(), bob)
    alice.run("revoke", "notes", "--from", bob.id)
    # Bob has not heard yet, so his file is signed under the grant that has ended.
    bob.run("put", "notes/report", stdin=b"bob's")
    alice.share(bob)
    start_towards(alice, bob)
    alice.write("b", "for a reader")
    bob.gets("b", "for a reader")
    assert "revoked writer" not in complains(bob, "set aside 1 change made on this device")
    assert alice.read("report") is None

    alice.share(bob, "notes", "--write")
    alice.gets("report", "bob's")
    for person in (alice, bob):
        has_no_problems(person)
    for person in (alice, bob):
        person.stop()


@plain_and_sealed
def test_a_removed_laptops_work_stays_if_the_desktop_had_it(people, alice, sealed):
    desktop, laptop = people.add("desktop"), people.add("laptop")
    create(alice, FILES, sealed=sealed)
    group = desktop.run("group", "create", "bob")
    desktop.run("group", "add", "bob", laptop.id)
    exported = desktop.run("group", "export", "bob").encode()
    for person in (alice, laptop):
        person.run("group", "import", "-", stdin=exported)
    ticket = alice.run("grant", "notes", "--to", group, "--write")
    for person in (desktop, laptop):
        person.run("join", ticket, person.folder)
    sync_with(desktop.start(), alice)
    laptop.write("report", "bob's")
    sync_with(desktop, laptop)
    desktop.gets("report", "bob's")

    desktop.run("group", "remove", "bob", laptop.id)
    start_towards(desktop, alice)
    alice.gets("report", "bob's")
    laptop.write("stolen", "thief's")
    start_towards(alice, laptop)
    complains(laptop, "does not admit this device")
    for person in (alice, desktop):
        has_no_problems(person)
        assert (person.read("report"), person.read("stolen")) == ("bob's", None)
    for person in (alice, desktop, laptop):
        person.stop()


def test_status_says_which_part_still_syncs_when_one_of_two_grants_is_revoked(people, alice, bob):
    carol = people.add("carol")
    create(alice, {"recipes/soup": "leeks", "diary/monday": "rain"}, sealed=True)
    alice.share(bob)
    bob.share(carol)
    carol.run("join", alice.run("grant", "notes/recipes", "--to", carol.id))
    start_towards(alice.start(), carol)
    carol.gets("diary/monday", "rain")
    alice.run("revoke", "notes", "--from", bob.id)
    assert "no longer syncs" not in complains(carol, "syncs only in notes/recipes")
    alice.write_all({"diary/tuesday": "sun", "recipes/stew": "beans"})
    carol.gets("recipes/stew", "beans")
    assert carol.read("diary/tuesday") is None
    for person in (alice, carol):
        person.stop()
