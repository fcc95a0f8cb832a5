"""What becomes of a writer's work when its grant expires, is revoked, or leaves a group."""

import os

import pytest
from msgspec.structs import replace

from capabilities.areas import Area
from capabilities.keys import digest
from capabilities.revocation import Cause, Ending, countersign
from capabilities.signed_notices import UNSIGNED
from capabilities.timestamps import SECOND
from protocol.errors import PeerError
from protocol.messages import News
from tests.support import groups
from tests.support.rogue import Rogue, authored
from tests.support.systems import IS_WINDOWS
from tests.support.world import DAY, Meeting, meet, meet_all, noise
from willowd.commands import set_aside
from willowd.errors import UserError
from willowd.formats import ids

FILES = {"a": "alice's"}
WEEK = 7 * DAY
REPORT = FILES | {"report": "bob's"}


def is_final(granter, writer):
    return granter.store.access_store.is_revoked(writer.space.grants[0].write)


def read_set_aside(node, name):
    return b"".join(set_aside.cat(node.device, f"notes/{name}", None)).decode()


def week_writer(world, *others):
    """Alice, Bob with a write grant for a week, and other members with these terms, all in step."""
    alice = world.owner(FILES)
    bob = world.member("bob", alice, write=True, lifetime=WEEK)
    members = [world.member(f"other{n}", alice, **terms) for n, terms in enumerate(others)]
    meet_all(alice, bob, *members)
    return alice, bob, *members


def hand_in(writer, holder, files=None):
    writer.world.now += 6 * DAY
    writer.write_all({"report": "bob's"} if files is None else files)
    meet(writer, holder)
    writer.world.now += 2 * DAY


WRITER, READER, MIRROR = {"write": True}, {}, {"mirror": True, "bind": False}


def test_a_report_handed_to_another_writer_reaches_the_granter(any_world):
    alice, bob, carol = week_writer(any_world, WRITER)
    hand_in(bob, carol)
    alice.restart()
    meet(alice, carol)
    meet(bob, alice)
    assert alice.files() == carol.files() == REPORT
    assert is_final(carol, bob)
    assert alice.problems() == carol.problems() == {}
    assert "set aside" not in bob.messages()


@pytest.mark.parametrize("days_away", [0, 20])
def test_a_report_handed_to_a_mirror_reaches_the_granter_whoever_it_meets_first(sealed_world, days_away):
    alice, bob, mirror, reader = week_writer(sealed_world, MIRROR, READER)
    hand_in(bob, mirror)
    sealed_world.now += days_away * DAY
    meet(alice, reader)
    assert not is_final(alice, bob)
    meet(alice, mirror)
    assert is_final(mirror, bob)
    meet(reader, mirror)
    assert alice.files() == reader.files() == REPORT
    assert alice.problems() == reader.problems() == mirror.problems() == {}


def test_a_mirror_that_stays_away_delays_the_end_by_a_week_and_then_hands_the_work_in(sealed_world):
    alice, bob, mirror, reader = week_writer(sealed_world, MIRROR, READER)
    hand_in(bob, mirror)
    meet(alice, reader)
    sealed_world.now += WEEK - SECOND
    alice.scan()
    assert not is_final(alice, bob)
    sealed_world.now += SECOND
    alice.scan()
    assert is_final(alice, bob)
    meet(alice, mirror)
    assert "set aside 1 change" in mirror.messages()
    assert (alice.files(), read_set_aside(alice, "report")) == (FILES, "bob's")


def test_a_writer_vouches_for_what_it_had_in_time_and_no_file_moves(any_world):
    alice, bob, carol, reader = week_writer(any_world, WRITER, READER)
    alice.write_all({"gone/x": "alice's", "secret": "alice's"})
    meet_all(alice, bob, carol, reader)
    (bob.folder / "gone/x").unlink()
    (bob.folder / "gone").rmdir()
    (bob.folder / "secret").chmod(0o600)
    hand_in(bob, carol, {"a": "edited", "new/report": "bob's"})
    meet(alice, reader)
    assert is_final(alice, bob)
    history, inode = carol.history(), os.stat(carol.folder / "a").st_ino
    meet(carol, reader)
    meet(alice, reader)
    assert (carol.history(), os.stat(carol.folder / "a").st_ino) == (history, inode)
    assert alice.files() == reader.files() == carol.files() == bob.files()
    assert not (alice.folder / "gone").exists()
    assert IS_WINDOWS or (alice.folder / "secret").stat().st_mode & 0o077 == 0
    assert alice.problems() == carol.problems() == reader.problems() == {}


def test_two_writers_that_vouch_for_one_version_make_no_conflict(world):
    alice, bob, carol, dave, reader = week_writer(world, WRITER, WRITER, READER)
    bob.write("a", "edited")
    meet(bob, dave)
    hand_in(bob, carol, {})
    for node in (alice, carol, dave):
        meet(node, reader)
    meet_all(alice, carol, dave, reader)
    assert alice.files() == carol.files() == dave.files() == {"a": "edited"}


def test_a_vouchers_own_concurrent_version_becomes_a_conflict_copy(any_world):
    alice, bob, carol, reader = week_writer(any_world, WRITER, READER)
    carol.write("a", "carol's")
    hand_in(bob, carol, {"a": "bob's"})
    meet(alice, reader)
    meet(carol, reader)
    meet_all(alice, carol, reader)
    assert sorted(alice.files().values()) == ["bob's", "carol's"]
    assert alice.files() == carol.files() == reader.files()


def test_a_vouched_removal_of_ignore_rules_sends_nothing_that_they_covered(world):
    alice, bob, carol, reader = week_writer(world, WRITER, READER)
    alice.write(".willowignore", "secret")
    meet_all(alice, bob, carol, reader)
    carol.write("secret", "carol's")
    (bob.folder / ".willowignore").unlink()
    hand_in(bob, carol, {})
    meet(alice, reader)
    meet(carol, reader)
    meet_all(alice, carol)
    assert alice.files() == FILES


def test_a_renewed_grant_is_never_made_final_and_its_work_passes_through_readers(any_world):
    alice, bob, carol, dave = week_writer(any_world, READER, READER)
    alice.grant("notes", bob, write=True, lifetime=4 * WEEK)
    meet(alice, carol)
    hand_in(bob, carol)
    meet(dave, carol)
    meet_all(alice, carol, dave)
    assert alice.files() == carol.files() == dave.files() == REPORT
    assert not alice.store.access_store.revocations.by_id
    assert alice.problems() == carol.problems() == {}


def test_a_grant_passed_on_below_a_renewed_one_is_still_made_final(world):
    alice, bob = week_writer(world)
    carol = world.member("carol", bob, write=True)
    bob.join(alice.grant("notes", bob, write=True))
    world.now += 2 * WEEK
    meet(alice, bob)
    assert is_final(alice, carol) and not is_final(alice, bob)


def test_a_writer_made_a_reader_and_then_a_writer_again_sends_its_work(any_world):
    alice, bob = any_world.pair(FILES)
    alice.revoke(bob)
    bob.write_all({"a": "edited", "report": "bob's"})
    bob.scan()
    bob.join(alice.grant("notes", bob))
    meet_all(alice, bob)
    assert alice.files() == FILES
    assert "set aside 2 changes made on this device" in bob.messages()
    bob.join(alice.grant("notes", bob, write=True))
    meet_all(alice, bob)
    assert alice.files() == bob.files() == {"a": "edited", "report": "bob's"}
    assert alice.problems() == bob.problems() == {}


def test_an_own_file_goes_out_with_a_grant_from_someone_else_even_months_later(world):
    alice, bob = world.pair(FILES)
    carol = world.member("carol", alice, write=True)
    alice.revoke(bob)
    bob.write("report", "bob's")
    bob.scan()
    bob.join(alice.grant("notes", bob))
    meet_all(alice, bob, carol)
    for _ in range(40):
        world.now += DAY
        bob.device.engine.sweep()
    assert bob.set_aside() == []
    bob.join(carol.grant("notes", bob, write=True))
    meet_all(alice, bob)
    assert alice.files() == REPORT


@pytest.fixture
def laptops(any_world):
    """Alice has granted to the group of Bob's desktop, in which his laptop is too. Carol is a writer."""
    alice = any_world.owner(FILES)
    desktop, laptop = any_world.node("desktop"), any_world.node("laptop")
    group = groups.create(desktop, "bob")
    groups.add(desktop, "bob", laptop)
    groups.hand_over(desktop, "bob", laptop)
    ticket = alice.grant("notes", group, write=True, lifetime=WEEK)
    for node in (desktop, laptop):
        node.join(ticket, node.folder)
    carol = any_world.member("carol", alice, write=True)
    meet_all(alice, desktop, laptop, carol)
    return alice, desktop, laptop, carol


def test_a_removed_laptops_work_stays_if_the_remover_had_it(laptops):
    alice, desktop, laptop, carol = laptops
    laptop.write("report", "bob's")
    meet(laptop, desktop)
    groups.remove(desktop, "bob", laptop)
    meet_all(alice, desktop, carol, rounds=3)
    assert alice.files() == desktop.files() == carol.files() == REPORT
    assert alice.problems() == desktop.problems() == {}


@pytest.mark.parametrize("days", [0, 8])
def test_nobody_vouches_for_what_a_removed_laptop_gave_to_others(laptops, days):
    alice, desktop, laptop, carol = laptops
    groups.remove(desktop, "bob", laptop)
    laptop.write("stolen", "thief's")
    meet(laptop, carol)
    meet(carol, desktop)
    alice.world.now += days * DAY
    meet_all(alice, carol, desktop, rounds=3)
    assert alice.ls() == carol.ls() == ["a"]
    assert read_set_aside(alice, "stolen") == "thief's"


def test_a_groups_work_outlives_the_expiry_of_its_grant(laptops):
    alice, _, laptop, carol = laptops
    reader = alice.world.member("reader", alice)
    hand_in(laptop, carol)
    meet(alice, reader)
    meet(carol, reader)
    meet(alice, reader)
    assert alice.files() == REPORT


def test_a_groups_grant_can_be_renewed_and_a_removal_still_ends_the_old_seat(laptops):
    alice, desktop, laptop, carol = laptops
    desktop.join(alice.grant("notes", groups.groups.show(desktop.device, "bob").id, write=True))
    hand_in(laptop, carol)
    meet_all(alice, carol, desktop)
    assert alice.files() == desktop.files() == REPORT and not alice.store.access_store.revocations.by_id
    groups.remove(desktop, "bob", laptop)
    meet(desktop, alice)
    assert alice.store.access_store.is_revoked(alice.entries_at("report")[0].capability)


def test_status_says_which_part_still_syncs_when_one_of_two_grants_is_revoked(any_world):
    alice = any_world.owner({"recipes/soup": "leeks", "diary/monday": "rain"})
    bob = any_world.member("bob", alice)
    carol = any_world.member("carol", alice, "notes/recipes")
    carol.join(bob.grant("notes", carol))
    bob.revoke(carol)
    meet(alice, bob)
    meet_all(alice, carol)
    assert "syncs only in notes/recipes" in carol.problems()[""]
    assert "no longer syncs" not in carol.messages()


@pytest.fixture
def left_with_a_reader(any_world):
    """Bob's last changes reached only a reader, and are now set aside."""
    alice, bob, reader = week_writer(any_world, READER)
    hand_in(bob, reader, {"a": "edited", "report": "bob's", "big": noise(300_000)})
    meet_all(alice, reader)
    return alice, bob, reader


def test_work_that_nobody_vouches_for_is_reported_can_be_read_and_can_be_accepted(left_with_a_reader):
    alice, bob, reader = left_with_a_reader
    meet(bob, alice)
    assert alice.files() == FILES and alice.history() == []
    assert f"set aside 3 changes by {ids.short(bob.id)}" in alice.messages()
    assert "3 changes made here that the others set aside" in bob.messages()
    assert alice.set_aside() == ["a", "big", "report"]
    assert read_set_aside(alice, "a") == "edited"
    alice.accept("notes/report")
    assert alice.files() == REPORT
    with pytest.raises(UserError, match="nothing by"):
        alice.accept(author=reader)
    alice.accept(author=bob)
    meet(alice, reader)
    meet(bob, alice)
    assert alice.files() == reader.files() == bob.files()
    assert alice.problems() == reader.problems() == {}
    assert "set aside" not in bob.messages()


def test_accepting_undoes_no_later_edit(left_with_a_reader):
    alice, _, _ = left_with_a_reader
    alice.write("a", "later")
    alice.accept("notes/a")
    assert sorted(alice.files().values()) == ["edited", "later"]


def test_a_reader_cannot_accept_and_a_dismissed_change_can_still_be(left_with_a_reader):
    alice, _, reader = left_with_a_reader
    with pytest.raises(UserError, match="no current grant to write"):
        reader.accept()
    set_aside.dismiss(alice.device, "notes", None)
    meet(alice, reader)
    assert alice.problems() == {}
    alice.accept()
    assert alice.files()["report"] == "bob's"


def test_set_aside_content_is_kept_for_thirty_days_whatever_the_history_keeps(left_with_a_reader):
    alice, _, reader = left_with_a_reader
    reader.set("history_days = 1")
    for _ in range(30):
        assert read_set_aside(alice, "a") == read_set_aside(reader, "a") == "edited"
        alice.world.now += DAY + SECOND
        for node in (alice, reader):
            node.device.engine.sweep()
            node.work()
    assert alice.set_aside() == [] and alice.problems() == {}
    assert os.listdir(alice.space.folders[0].spool) == []


def test_an_author_is_told_of_work_that_never_left_it(world):
    alice, bob = week_writer(world)
    bob.write("sent", "in time")
    meet(bob, alice)
    bob.write("unsent", "in time")
    bob.scan()
    world.now += 2 * WEEK
    bob.restart()
    assert "1 change made here that may not have reached another device" in bob.messages()
    assert "(unsent)" in bob.messages()


def test_set_aside_work_is_served_only_to_devices_earlier_in_its_chain(world):
    alice, bob, reader, carol = week_writer(world, READER, WRITER)
    hand_in(bob, reader)
    meet_all(alice, reader)
    [item] = reader.store.set_aside.below(reader.space.namespace, ())
    world.now += WEEK + DAY  # Until then, the granter is not sent it again.
    for holder, asker, is_served in [(reader, carol, False), (alice, carol, False), (reader, alice, True)]:
        rogue = Rogue(holder).enter(asker.key, asker.space.grants[0])
        rogue.list(alice.space.namespace, Area())
        assert (item.entry.signed in rogue.entries) == is_served
        assert (rogue.fetch(item.entry.id, digest(b"bob's")) is not None) == is_served


def backdated(writer, name=b"backdated"):
    write = writer.space.grants[0].write
    return authored(writer.key, write, (name,), (write.area.end or writer.world.now) - SECOND).signed


def test_after_the_end_an_expired_writers_entries_are_taken_from_no_mere_reader(world):
    alice, bob, reader, carol = week_writer(world, READER, WRITER)
    second = world.node("second")
    own_mirror = reader.grant("notes", second)
    second.join(own_mirror)
    world.now += 2 * WEEK
    for target in (alice, carol):
        for relay in (reader, second):
            Rogue(target).enter(relay.key, relay.space.grants[0]).push(backdated(bob))
        assert target.ls() == ["a"]


def test_an_expired_writer_cannot_countersign_its_own_second_key_in(world):
    _, bob, reader, carol = week_writer(world, READER, WRITER)
    second = world.member("second", bob, write=True)
    world.now += 2 * WEEK
    late = backdated(second)
    late = replace(late, countersignature=countersign(bob.key, digest(late.entry)))
    Rogue(carol).enter(reader.key, reader.space.grants[0]).push(late)
    assert carol.ls() == ["a"]


def test_a_readers_own_mirror_is_not_trusted_with_an_expired_writers_entries(sealed_world):
    alice, bob, reader = week_writer(sealed_world, READER)
    mirror = sealed_world.mirror(reader)
    meet_all(alice, reader, mirror)
    hand_in(bob, mirror)
    meet(alice, mirror)
    assert alice.files() == FILES and alice.set_aside() == ["report"]


def test_a_mirror_is_trusted_only_where_its_granter_may_write(sealed_world):
    alice, bob = week_writer(sealed_world)
    bob.join(alice.grant("notes", bob))
    bob.join(alice.grant("notes/inbox", bob, write=True))
    sealed_world.now += WEEK + DAY
    mirror = sealed_world.mirror(bob)
    mirror.join(bob.grant("notes/inbox", mirror, mirror=True))
    bob.skew = mirror.skew = -3 * DAY
    bob.write("a", "backdated")
    meet(bob, mirror)
    mirror.skew = 0
    meet_all(alice, mirror)
    assert alice.files() == FILES and alice.set_aside() == ["a"]


def test_an_author_is_told_of_a_deletion_that_is_set_aside(world):
    alice, bob, reader = week_writer(world, READER)
    (bob.folder / "a").unlink()
    hand_in(bob, reader, {})
    meet_all(alice, reader)
    meet(bob, alice)
    assert "1 change made here that the others set aside" in bob.messages()


def test_set_aside_work_costs_a_later_connection_nothing_and_is_sent_again_after_a_week(world):
    alice, bob, reader = week_writer(world, READER)
    hand_in(bob, reader, {f"file{n}": "" for n in range(300)})
    meet_all(alice, reader)
    assert sum(meet(alice, reader).sent.values()) < 12_000
    alice.lose_index()
    world.now += WEEK + DAY
    meet_all(alice, reader)
    assert len(alice.set_aside()) == 300


def test_a_writer_does_not_vouch_for_what_arrived_after_the_end(sealed_world):
    alice, bob, mirror, carol = week_writer(sealed_world, MIRROR, WRITER)
    sealed_world.now += WEEK + DAY
    meet(alice, mirror)
    other = sealed_world.mirror(alice, "other")
    bob.skew = other.skew = -2 * DAY
    bob.write("backdated", "late")
    meet(bob, other)
    meet(carol, other)
    assert "backdated" in carol.ls()
    meet_all(alice, carol)
    assert alice.ls() == carol.ls() == ["a"]


@pytest.mark.parametrize("then_expires", [False, True])
def test_nobody_vouches_after_a_revoke_even_if_a_grant_above_it_expires(any_world, then_expires):
    alice, bob, carol = week_writer(any_world, WRITER)
    thief = any_world.member("thief", bob, write=True)
    meet_all(alice, bob, thief)
    bob.revoke(thief)
    meet(bob, alice)
    thief.write("stolen", "thief's")
    meet(thief, carol)
    if then_expires:
        any_world.now += 2 * WEEK
        meet(alice, any_world.member("reader", alice))
    meet_all(alice, carol)
    assert alice.ls() == carol.ls() == ["a"]


def test_a_revoke_after_the_expiry_is_final_stops_the_vouching(world):
    alice, bob, carol, reader = week_writer(world, WRITER, READER)
    hand_in(bob, carol)
    meet(alice, reader)
    alice.revoke(bob)
    meet_all(alice, carol)
    assert alice.ls() == carol.ls() == ["a"]


def test_a_revoke_after_a_removal_stops_the_removers_vouching(laptops):
    alice, desktop, laptop, carol = laptops
    laptop.write("report", "bob's")
    meet(laptop, desktop)
    groups.remove(desktop, "bob", laptop)
    groups.hand_over(desktop, "bob", carol)
    meet(carol, alice)
    alice.revoke(laptop)
    meet_all(alice, desktop)
    assert alice.ls() == desktop.ls() == ["a"]


def test_only_the_revoker_can_say_that_an_end_was_an_expiry(world):
    alice, bob, carol = week_writer(world, WRITER)
    alice.revoke(bob)
    revocation = alice.store.access_store.revocations.of(bob.space.grants[0].write)[0].signed
    rogue = Rogue(carol).enter(bob.key, bob.space.grants[0])
    rogue.say(News((Ending(UNSIGNED, revocation, Cause.EXPIRY).signed_by(bob.key),)))
    assert isinstance(rogue.ending, PeerError) and not carol.store.access_store.known.endings


def test_a_revoked_thief_cannot_fill_the_granters_disk_through_a_mirror(sealed_world):
    alice, bob, mirror = week_writer(sealed_world, MIRROR)
    alice.set('history_size = "1 MiB"')
    alice.revoke(bob)
    bob.write_all({f"junk{n}": noise(400_000, n) for n in range(5)})
    meet(bob, mirror)
    meet_all(alice, mirror)
    assert alice.ls() == ["a"] and len(alice.set_aside()) == 5
    assert len(os.listdir(alice.space.folders[0].spool)) == 2
    carol = sealed_world.member("carol", alice, write=True)
    meet_all(alice, mirror, carol)
    alice.revoke(carol)
    carol.write("honest", "x" * 400_000)
    meet(carol, mirror)
    meet_all(alice, mirror)
    assert len(read_set_aside(alice, "honest")) == 400_000


def test_a_granter_whose_clock_runs_ahead_ends_no_grant_for_good(any_world):
    alice, bob, carol = week_writer(any_world, WRITER)
    alice.skew = 400 * DAY
    alice.restart()
    meet_all(alice, carol, bob)
    any_world.now += DAY
    meet_all(alice, carol, bob)
    alice.skew = 0
    alice.restart()
    bob.write("report", "bob's")
    meet_all(alice, bob, carol)
    alice.write("later", "alice's")
    meet_all(alice, bob)
    assert alice.files() == bob.files() == REPORT | {"later": "alice's"}
    assert bob.problems() == {}
    any_world.now += WEEK
    meet(alice, carol)
    assert is_final(carol, bob)


def test_an_expiry_becomes_final_on_a_connection_that_stays_open(world):
    alice, bob, carol = week_writer(world, WRITER)
    meeting = Meeting(alice, carol).run()
    world.now += 2 * WEEK
    meeting.run()
    assert not is_final(alice, bob)
    meeting.exchanges[1].keep_alive()
    meeting.run().close()
    assert is_final(carol, bob)


def test_a_groups_grant_can_be_renewed_before_its_members_have_keys(sealed_world):
    alice, desktop = sealed_world.owner(FILES), sealed_world.node("desktop")
    group = groups.create(desktop, "bob")
    alice.grant("notes", group, write=True, lifetime=DAY)
    desktop.join(alice.grant("notes", group, write=True, lifetime=WEEK), desktop.folder)
    meet_all(alice, desktop)
    assert desktop.files() == FILES


def test_an_author_that_syncs_on_as_a_reader_is_still_told_of_work_that_nobody_took(any_world):
    alice, bob, reader = week_writer(any_world, READER)
    bob.join(alice.grant("notes", bob))
    bob.write("unsent", "in time")
    bob.scan()
    any_world.now += 2 * WEEK
    meet(bob, reader)
    assert reader.ls() == ["a"]
    assert "may not have reached another device before the grant ended (unsent)" in bob.messages()


def test_an_author_is_told_of_work_that_its_only_peer_had_no_key_for(sealed_world):
    alice, bob = sealed_world.pair(FILES)
    alice.revoke(sealed_world.member("guest", alice))
    dave = sealed_world.member("dave", alice, write=True, lifetime=WEEK)
    hand_in(dave, bob)
    assert bob.ls() == ["a"]
    assert "may not have reached another device before the grant ended (report)" in dave.messages()


def test_making_an_expiry_final_does_not_keep_what_a_revoke_below_it_holds_back(any_world):
    alice, bob, reader = week_writer(any_world, READER)
    thief = any_world.member("thief", bob, write=True)
    meet_all(alice, bob, thief)
    bob.revoke(thief)
    thief.write("stolen", "thief's")
    meet(thief, alice)
    meeting = Meeting(alice, bob)
    while not is_final(alice, thief):
        meeting.turn()
    meeting.close()
    assert "holds back 1 change" in alice.messages()
    any_world.now += 2 * WEEK
    meet_all(alice, reader)
    assert is_final(alice, bob)
    assert alice.ls() == reader.ls() == ["a"] and alice.set_aside() == ["stolen"]
