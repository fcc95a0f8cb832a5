"""Small files travel with their entries to a device that has nothing, and only to such a device."""

import pytest

from capabilities.areas import Area
from capabilities.timestamps import SECOND
from protocol import limits
from protocol.errors import PeerError
from protocol.messages import Enclose, Enclosed, Entries, Fetch, pack_entries
from protocol.session import Session
from store.audit import Kind
from store.model.content import chunk
from tests.support.rogue import Rogue, authored
from tests.support.world import Meeting, meet, noise, tree
from willowd.commands import folders

KIB = 1024
FILES = {f"d/{number}": noise(4 * KIB, number) for number in range(60)}


@pytest.fixture
def said(monkeypatch):
    """Every message that a device sends after the proofs."""
    messages, send = [], Session.send
    monkeypatch.setattr(
        Session, "send", lambda self, message: messages.append(message) or send(self, message)
    )
    return messages


def enclosed(messages):
    return [data for message in messages if isinstance(message, Enclosed) for data in message.chunks if data]


def asked(messages):
    return [
        request.chunk for message in messages if isinstance(message, Fetch) for request in message.requests
    ]


def reader_of(alice, bob, target):
    bob.join(alice.grant(target, bob))
    return Rogue(alice).enter(bob.key, bob.space.grants[0])


@pytest.mark.parametrize("sealed", [False, True])
def test_an_empty_folder_asks_for_no_small_file_and_each_is_logged(world, said, sealed):
    world.sealed = sealed
    alice, bob = world.pair(FILES | {"text": "compressible " * 500})
    assert tree(bob.folder) == tree(alice.folder)
    assert (len(enclosed(said)), asked(said)) == (len(FILES) + 1, [])
    assert sum(event.kind is Kind.SENT for event in alice.store.audit.events(None)) == len(FILES) + 1


@pytest.mark.parametrize("kind", ["has the files", "has a selection", "has no folder"])
def test_nothing_is_enclosed_for_a_device_that_may_not_need_it(world, said, kind):
    alice = world.owner(FILES | {"other": "text"})
    bob = world.member(
        "bob", alice, files=FILES if kind == "has the files" else (), bind=kind != "has no folder"
    )
    if kind == "has a selection":
        folders.only(bob.device, "notes", ["other"])
    meet(alice, bob)
    assert (bob.cat("notes/other"), enclosed(said)) == (b"text", [])


def test_an_ignored_file_is_not_stored(world):
    alice = world.owner({"private/key": "secret", "public": "text"})
    alice.write(".willowignore", "private/")
    bob = world.member("bob", alice)
    meet(alice, bob)
    assert bob.files() == {".willowignore": "private/", "public": "text"}
    assert [entry.copy for entry in bob.entries_at("private/key")] == [None]
    assert list((bob.folder / ".willowd/spool").iterdir()) == []


def test_an_ignore_file_does_not_stop_the_others_from_being_enclosed(world, said):
    alice, bob = world.pair(FILES | {".willowignore": "*.tmp"})
    assert (tree(bob.folder), asked(said)) == (tree(alice.folder), [])


def test_a_selection_that_is_made_during_the_first_sync_ends_the_enclosing(world, said):
    files = {f"d/{number}": noise(4 * KIB, number) for number in range(300)}
    alice = world.owner(files | {"a": "text"})
    meeting = Meeting(bob := world.member("bob", alice), alice)
    while not bob.entries_at("a"):
        meeting.turn()
    folders.only(bob.device, "notes", ["a"])
    meeting.run().close()
    assert bob.files() == {"a": "text"} and len(enclosed(said)) < 150


def test_a_listing_that_is_held_open_gives_no_version_that_has_been_replaced_since(world):
    alice, bob = world.pair(FILES)
    rogue, namespace = reader_of(alice, world.node("carol"), "notes"), alice.space.namespace
    rogue.say(Enclose((namespace,), 1))
    rogue.list(namespace, Area())
    bob.write("d/30", "new")
    meet(alice, bob)
    rogue.say(Enclose((namespace,), 2**40))
    assert FILES["d/31"] in enclosed(rogue.heard) and FILES["d/30"] not in enclosed(rogue.heard)


def test_a_rename_after_the_first_sync_sends_no_content_on_the_same_connection(world, said):
    alice = world.owner(FILES)
    bob = world.member("bob", alice)
    meeting = Meeting(bob, alice).run()
    said.clear()
    (alice.folder / "d").rename(alice.folder / "e")
    alice.scan()
    meeting.run().close()
    assert (tree(bob.folder), enclosed(said), asked(said)) == (tree(alice.folder), [], [])


def test_an_entry_that_is_stored_during_a_listing_is_sent_once(world, said):
    alice = world.owner(FILES)
    meeting = Meeting(bob := world.member("bob", alice), alice)
    while not enclosed(said):
        meeting.turn()
    alice.write("z", "late")
    alice.scan()
    meeting.run().close()
    sent = [item.entry for message in said if isinstance(message, Entries) for item in message.items]
    assert (len(sent), bob.files()["z"]) == (len(set(sent)), "late")


def test_an_entry_that_a_listing_has_sent_is_no_news(world):
    alice = world.owner({"a": "text"})
    view = reader_of(alice, world.node("bob"), "notes").exchange._view
    alice.put("notes/b", "stored after the news has gone out")
    listed = view.entries(alice.space.namespace, Area(), b"", b"\xff", frozenset())
    assert ([entry.path for entry in listed], list(view.news())) == ([(b"a",), (b"b",)], [])


@pytest.mark.parametrize("order", [1, -1], ids=["the receiver dials", "the sender dials"])
def test_news_from_before_the_request_does_not_end_the_enclosing(world, said, order):
    alice = world.owner(FILES)
    meeting = Meeting(*[bob := world.member("bob", alice), alice][::order])
    alice.write("a", "stored after the connection began")
    alice.scan()
    meeting.run().close()
    assert tree(bob.folder) == tree(alice.folder)
    assert all(message.namespaces for message in said if isinstance(message, Enclose))
    assert len(asked(said)) <= 1 and len(asked(said)) + len(enclosed(said)) == len(FILES) + 1


def test_only_content_in_view_is_enclosed_and_no_more_than_the_allowance(world):
    alice = world.owner(FILES | {"diary": "secret"})
    rogue, namespace = reader_of(alice, world.node("bob"), "notes/d"), alice.space.namespace
    rogue.say(Enclose((namespace,), 10 * KIB))
    rogue.list(namespace, Area(path=(b"d",)))
    assert len(enclosed(rogue.heard)) == 2
    rogue.say(Enclose((namespace,), 2**40))
    rogue.list(namespace, Area())
    alice.put("notes/diary", "another secret")
    rogue.pump()
    assert sorted(enclosed(rogue.heard)) == sorted(FILES.values())


def test_whether_a_device_asks_does_not_tell_of_files_outside_the_peers_area(world):
    def requests(alice):
        bob = world.node(f"reader of {alice.name}")
        bob.join(alice.grant("notes/shared", bob, lifetime=60 * SECOND))
        rogue = Rogue(alice).enter(bob.key, bob.space.grants[0])
        return [bool(message.namespaces) for message in rogue.heard if isinstance(message, Enclose)]

    alice = world.owner({"diary": "secret"})
    alice.skew = 3600 * SECOND
    alice.put("notes/shared/dated after the grant's end", "secret")
    alice.skew = 0
    assert requests(alice) == requests(world.owner(name="carol")) == [True]


@pytest.mark.parametrize(
    ("files", "chunks", "reason"),
    [({"a": "1"}, (b"text",), "unasked"), ({}, (b"lies",), "does not match"), ({}, (), "one chunk for each")],
)
def test_content_that_is_unasked_for_or_wrong_ends_the_connection(world, files, chunks, reason):
    alice = world.owner(files)
    bob = world.member("bob", alice, write=True)
    [grant] = bob.space.grants
    [batch] = pack_entries(
        [authored(bob.key, grant.write, (b"b",), world.now, chunk(b"text").content).signed]
    )
    rogue = Rogue(alice).enter(bob.key, grant)
    rogue.say(Enclosed(batch.capabilities, batch.items, chunks))
    assert isinstance(rogue.ending, PeerError) and reason in str(rogue.ending)
    assert alice.files() == files


def test_content_that_was_lost_in_a_crash_before_its_commit_is_fetched(world, said, monkeypatch):
    alice = world.owner(FILES)
    bob = world.member("bob", alice)
    bob.scan()
    with monkeypatch.context() as patch:
        patch.setattr(bob, "work", lambda: None)
        Meeting(bob, alice).run(turns=14)
    assert enclosed(said) and not bob.files()
    bob.restart()
    meet(alice, bob)
    assert tree(bob.folder) == tree(alice.folder)


def arrives_after(meeting, sender, receiver):
    """Returns how much is sent before a save arrives, over a link that takes a second for each turn."""
    for _ in range(40):
        sender.world.now += SECOND
        meeting.turn()
    sender.write("saved", "text")
    sender.scan()
    before = meeting.sent[sender]
    while not (receiver.folder / "saved").exists():
        sender.world.now += SECOND
        meeting.turn()
    return meeting.sent[sender] - before


def test_on_a_slow_link_a_save_does_not_wait_behind_many_small_files(world, monkeypatch):
    monkeypatch.setattr(limits, "WINDOW_BYTES", limits.LEAST_WINDOW_BYTES)
    alice, bob = world.pair({"first": "text"})
    alice.write_all({f"d/{number}": noise(8 * KIB, number) for number in range(300)})
    alice.scan()
    assert arrives_after(Meeting(bob, alice), alice, bob) < 256 * KIB
    assert len(bob.files()) < 200
