"""What is written after a revocation is closed to the revoked device."""

import itertools
from contextlib import suppress

import pytest
from msgspec.structs import replace

from capabilities.areas import Area
from capabilities.errors import Malformed
from capabilities.key_news import FIRST_EPOCH
from capabilities.keyring import Keyring
from tests.support.world import DAY, Meeting, meet
from tests.willowd.access.test_group_grants import add, create, hand_over, remove, set_rule, sign, take
from willowd.commands import group_exchange
from willowd.formats import ids
from willowd.formats.tickets import parse_ticket


@pytest.fixture
def world(sealed_world):
    return sealed_world


def readable(node, mirror):
    """What a device's keys open, when a mirror hands over all that it holds: news, records and chunks."""
    node.store.news.learn(list(mirror.store.access_store.known.key_notices.values()))
    keyring = Keyring(
        node.key, node.space.grants, node.store.access_store.known.key_news(node.space.namespace), None
    )
    found = set()
    for entry, holding in itertools.product(
        mirror.store.entries.within(node.space.namespace, Area()), keyring.holdings
    ):
        for epoch in holding.epoch_keys if entry.copy else ():
            [chunk] = mirror.store.chunks.read(mirror.store.copies.get(entry.copy), entry.record.content)
            with suppress(Malformed):
                found.add(holding.file_key(epoch, holding.open_path(entry.path)).open_chunk(chunk).decode())
    return found


def waiting(node):
    return node.status().spaces[0].awaiting_key


def visit(mirror, *nodes):
    for node in nodes:
        meet(node, mirror)


def test_an_offline_member_gets_the_new_key_through_the_mirror_and_status_shows_the_wait(world):
    alice, bob = world.pair({"before": "before"})
    mirror, eve = world.mirror(alice), world.member("eve", alice)
    assert waiting(alice) == []
    alice.revoke(eve)
    alice.write("after", "after")
    visit(mirror, alice)
    assert waiting(alice) == [bob.id]
    visit(mirror, bob)
    bob.write("bob's", "bob's")
    visit(mirror, bob, alice)
    assert bob.files() == alice.files() == {name: name for name in ("before", "after", "bob's")}
    assert (readable(eve, mirror), readable(mirror, mirror), waiting(alice)) == ({"before"}, set(), [])
    late = world.member("late", bob)
    visit(mirror, late)
    assert late.files() == alice.files()


def test_a_key_goes_down_a_grant_that_was_passed_on_and_the_old_file_stays_meanwhile(world):
    alice = world.owner({"shared/a": "old"})
    mirror, bob, eve = world.mirror(alice), world.member("bob", alice), world.member("eve", alice)
    carol = world.member("carol", bob, "notes/shared")
    visit(mirror, alice, bob, carol)
    alice.revoke(eve)
    alice.write("shared/a", "new")
    visit(mirror, alice)
    carols = Meeting(carol, mirror).run()
    assert (carol.files(), carols.exchanges[0].whole) == ({"a": "old"}, False)
    assert f"waits for its new key from {ids.short(bob.id)}" in carol.problems()["shared"]
    visit(mirror, bob, alice)
    assert waiting(alice) == waiting(bob) == [carol.id]
    carols.run().close()
    visit(mirror, alice)
    assert (carol.files(), carol.problems(), waiting(alice)) == ({"a": "new"}, {}, [])


def test_a_revocation_below_the_owner_starts_an_epoch_once_the_owner_hears(world):
    alice, bob = world.pair()
    mirror, eve = world.mirror(alice), world.member("eve", bob)
    bob.revoke(eve)
    assert "waits for its owner" in bob.problems()[""]
    visit(mirror, bob, alice, bob)
    bob.write("after", "after")
    visit(mirror, bob)
    assert (bob.problems(), readable(eve, mirror), readable(bob, mirror)) == ({}, set(), {"after"})


def test_a_mirror_that_hides_a_revocation_from_a_granter_gets_the_revoked_device_no_key(world):
    alice, bob = world.pair()
    mirror, eve = world.mirror(alice), world.member("eve", bob)
    visit(mirror, bob, alice)
    alice.revoke(eve)
    alice.write("after", "after")
    visit(mirror, alice)
    bob.store.news.learn(list(mirror.store.access_store.known.key_notices.values()))
    bob.work()
    mirror.store.news.learn(list(bob.store.access_store.known.key_notices.values()))
    assert (readable(eve, mirror), readable(bob, mirror)) == (set(), {"after"})


def test_a_revoked_granter_cannot_choose_the_key_that_a_writer_uses(world):
    alice = world.owner()
    mirror, eve = world.mirror(alice), world.member("eve", alice, write=True)
    bob = world.member("bob", eve, write=True)
    bob.join(alice.grant("notes", bob, write=True))
    alice.revoke(eve)
    news, [old] = alice.space.keyring.news, eve.space.keyring.holdings
    false = replace(old, epoch_keys={news.newest: old.epoch_keys[FIRST_EPOCH]})
    note = false.note_for(eve.key, bob.space.grants[0].read, bob.key.public, [], news.newest)
    bob.store.news.learn([note, *alice.store.access_store.known.key_notices.values()])
    bob.write("after", "after")
    bob.scan()
    assert (
        bob.entries_at("after")[0].opened.secret
        == alice.device.publisher(alice.space).key_for((b"after",)).secret
    )
    visit(mirror, bob)
    assert readable(eve, mirror) == set()


def test_a_new_grant_after_a_revocation_gets_the_new_key(world):
    alice, bob = world.pair({"a": "old"})
    alice.revoke(bob)
    alice.write("a", "new")
    bob.join(alice.grant("notes", bob, write=True))
    for _ in range(2):
        meet(alice, bob)
    assert (bob.files(), bob.problems()) == ({"a": "new"}, {})


def test_an_expiry_starts_an_epoch_too(world):
    alice = world.owner()
    mirror, eve = world.mirror(alice), world.member("eve", alice, lifetime=DAY)
    world.now += 2 * DAY
    alice.restart()
    alice.put("notes/after", "after")
    visit(mirror, alice)
    assert readable(eve, mirror) == set()


def test_a_mirror_cannot_force_epochs(world):
    alice = world.owner()
    bob = world.member("bob", alice)
    mirror = world.mirror(bob)
    mirror.revoke(world.mirror(mirror, "second"))
    visit(mirror, bob, alice)
    assert (len(alice.store.access_store.revocations.by_id), alice.space.keyring.news.epochs) == (
        1,
        {},
    )


@pytest.mark.parametrize("write", [False, True])
def test_a_groups_members_get_keys_by_sync_and_one_that_goes_gets_no_more(world, write):
    alice = world.owner({"shared/before": "before", "private": "private"})
    mirror, bob, eve = world.mirror(alice), world.node("bob"), world.node("eve")
    group = create(alice, "team")
    ticket = alice.grant("notes/shared", group, write=write)
    for member in (bob, eve):
        add(alice, "team", member)
        hand_over(alice, "team", member)
        member.join(ticket, member.folder)
    assert [folder.state for folder in bob.status().spaces[0].folders] == ["locked"]
    assert any("waits for its key" in text for text in bob.problems().values())
    visit(mirror, alice, bob, eve)
    assert bob.files() == eve.files() == {"before": "before"}
    remove(alice, "team", eve)
    alice.write("shared/after", "after")
    visit(mirror, alice, bob)
    assert (readable(eve, mirror), bob.files()) == ({"before"}, {"before": "before", "after": "after"})
    if write:
        bob.write("bob's", "bob's")
        visit(mirror, bob, alice)
        assert (alice.cat("notes/shared/bob's"), readable(eve, mirror)) == (b"bob's", {"before"})


def test_approvals_earn_a_key_and_their_end_a_new_epoch(world):
    alice, guest, a, b = world.owner({"before": "before"}), *map(world.node, ("guest", "a", "b"))
    mirror, group = world.mirror(alice), create(alice, "board")
    set_rule(alice, "board", "sign", "{} & {}", a, b)
    hand_over(alice, "board", guest, a, b)
    guest.join(alice.grant("notes", group), guest.folder)
    take(guest, sign(b, sign(a, group_exchange.request(guest.device, "board", DAY).result)))
    visit(mirror, alice, guest, alice, guest)
    assert guest.files() == {"before": "before"}
    world.now += DAY
    alice.work()
    alice.write("after", "after")
    visit(mirror, alice)
    assert readable(guest, mirror) == {"before"}


def test_the_owner_needs_no_word_from_an_absent_granter_of_an_expiry_or_a_removal(world):
    alice, bob = world.pair()
    mirror, eve, fred = world.mirror(alice), world.member("eve", bob, lifetime=DAY), world.node("fred")
    group = create(alice, "team")
    add(alice, "team", fred)
    hand_over(alice, "team", bob)
    fred.join(bob.grant("notes", group))
    visit(mirror, bob, alice)
    world.now += DAY
    remove(alice, "team", fred)
    alice.write("after", "after")
    visit(mirror, alice)
    bob.store.news.learn(
        list(mirror.store.access_store.known.key_notices.values())
    )  # and not the group's new version
    bob.work()
    mirror.store.news.learn(list(bob.store.access_store.known.key_notices.values()))
    assert [readable(node, mirror) for node in (eve, fred, bob)] == [set(), set(), {"after"}]


def test_a_newer_key_to_read_with_does_not_hide_that_a_writer_waits(world):
    alice, bob = world.pair()
    carol = world.member("carol", bob, write=True)
    alice.revoke(world.member("eve", alice))
    carol.join(alice.grant("notes", carol))
    assert "waits for its new key" in carol.problems()[""]


def test_a_mirror_gets_no_key_from_a_ticket_that_was_never_sent_or_through_a_group(world):
    alice, mirror = world.owner({"before": "before"}), world.node("mirror")
    forgotten = parse_ticket(alice.grant("notes", mirror)).grant
    alice.revoke(world.member("eve", alice))
    alice.revoke(mirror)
    mirror.join(alice.grant("notes", mirror, mirror=True))
    group = create(alice, "team")
    add(alice, "team", mirror)
    teams = parse_ticket(alice.grant("notes", group)).grant
    visit(mirror, alice)
    news = mirror.store.access_store.known.key_news(forgotten.namespace)
    assert mirror.key.public in [note.holder for note in news.notes]
    assert Keyring(mirror.key, [forgotten, teams], news, None).holdings == []
