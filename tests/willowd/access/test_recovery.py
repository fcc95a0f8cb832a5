"""Taking a space over with its recovery file, when the owner's device is in a thief's hands."""

import os
from unittest.mock import Mock

import pytest

from capabilities.areas import Area
from capabilities.keys import SecretKey
from capabilities.meadowcap import new_owned_namespace
from capabilities.recovery import RecoveryKey, Regrant, Succession
from capabilities.signed_notices import UNSIGNED
from tests.support import groups
from tests.support.bearers import link, listed
from tests.support.rogue import Rogue
from tests.support.world import DAY, meet, meet_all, noise
from willowd.commands import (
    contacts,
    folders,
    history,
    packing,
    recovering,
    recovery_files,
    set_aside,
    spaces,
    unpacking,
)
from willowd.errors import UserError
from willowd.formats import ids

FILES = {"a": "alice's", "recipes/soup": "leeks"}


def write_recovery(node, file=None, passphrase=""):
    file = str(file or node.world.root / "notes.recovery")
    return file, recovery_files.recovery(node.device, "notes", file, passphrase).hints


def recover(node, file, passphrase="", **picks):
    return recovering.recover(node.device, file, passphrase, **picks).hints


def findings(node):
    return list(recovery_files.findings(node.device))


def owner_of(node):
    return ids.to_text(node.space.root.user)


def settle(*nodes):
    meet_all(*nodes, rounds=3)


def is_shut_out(thief, *members):
    """Returns True if the thief gets nothing from the members, and gets nothing in."""
    name = f"probe {thief.world.now}"
    members[0].write(f"secret {name}", "new")
    thief.write(f"planted {name}", "thief's")
    meet_all(*members)
    for member in members:
        meet(thief, member)
        meet(member, thief)
    return f"secret {name}" not in thief.ls() and not any(f"planted {name}" in m.ls() for m in members)


@pytest.fixture
def family(any_world):
    """The owner's first and second laptops, a friend who writes, and the recovery file that all know of."""
    first = any_world.owner(FILES, "first")
    second, bob = (any_world.member(name, first, write=True) for name in ("second", "bob"))
    file, _ = write_recovery(first)
    meet_all(first, second, bob)
    return first, second, bob, file


def test_the_second_laptop_takes_over_the_thief_is_out_and_a_friend_does_nothing(family):
    first, second, bob, file = family
    old = bob.space.namespace
    recover(second, file)
    settle(second, bob)
    assert bob.space.namespace == second.space.namespace != old
    assert owner_of(bob) == second.id and bob.files() == second.files() == FILES
    assert [space.state for node in (second, bob) for space in node.status().spaces] == ["alone"] * 2
    bob.write("b", "bob's")
    meet(bob, second)
    assert second.files()["b"] == "bob's"
    assert is_shut_out(first, second, bob)
    assert "taken this device's place" in first.messages()
    assert not first.store.access_store.known.recoveries.regrants


def test_nothing_is_sent_again_and_history_conflicts_and_deletions_carry_over(family):
    first, second, bob, file = family
    for number in range(4):
        first.write("big", noise(600_000) + bytes([number]))
        meet_all(first, second, bob, rounds=1)
    first.write("c", "first's")
    bob.write("c", "bob's")
    (first.folder / "a").unlink()
    (first.folder / "empty").mkdir()
    meet_all(first, second, bob)
    files, past = bob.files(), bob.history()
    inodes = {name: os.stat(bob.folder / name).st_ino for name in files}
    recover(second, file)
    sent = sum(meet(bob, second).sent[second] for _ in range(3))
    assert sent < 50_000
    assert bob.files() == second.files() == files and (bob.folder / "empty").is_dir()
    assert {name: os.stat(bob.folder / name).st_ino for name in files} == inodes
    assert bob.history() == past and bob.set_aside() == []
    history.restore(bob.device, "notes/big", min(v.version for v in past if v.path == "big"))
    assert (bob.folder / "big").read_bytes() == noise(600_000) + bytes([0])
    newcomer = bob.world.member("newcomer", second, files={"a": "alice's"})
    meet_all(second, newcomer)
    assert newcomer.files() == files


def test_a_members_own_work_goes_out_and_what_the_thief_gave_it_is_set_aside(family):
    first, second, bob, file = family
    bob.write_all({"own": "bob's", "overwritten": "bob's"})
    meet(bob, first)
    first.write_all({"a": "thief's", "planted": "thief's", "overwritten": "thief's"})
    (first.folder / "recipes/soup").unlink()
    meet(first, bob)
    recover(second, file)
    bob.write("unsent", "bob's")
    settle(second, bob)
    kept = FILES | dict.fromkeys(("own", "overwritten", "unsent"), "bob's")
    assert second.files() == kept and bob.files() == kept | {"planted": "thief's"}
    assert bob.set_aside() == ["a", "overwritten", "planted", "recipes/soup"]
    assert f"set aside 4 changes by {ids.short(first.id)}" in bob.messages()
    bob.accept("notes/planted")
    meet(bob, second)
    assert second.files() == kept | {"planted": "thief's"}


def test_a_thief_who_revokes_everyone_first_does_not_stop_a_recovery(family):
    first, second, bob, file = family
    carol = first.world.member("carol", first, "notes/recipes")
    write_recovery(first, file)
    meet(first, carol)
    for node in (second, bob, carol):
        first.revoke(node)
    for node in (second, bob, carol):
        meet(node, first)
    second.store.news.learn([r.signed for r in first.store.access_store.revocations.by_id.values()])
    assert all(
        grant.state == "revoked" and grant.revoked_at
        for grant in recovering.listed_grants(second.device, file, "")
    )
    recover(second, file, keep_all=True)
    settle(second, bob)
    settle(bob, carol)
    assert owner_of(carol) == second.id and carol.files() == {"soup": "leeks"}
    assert is_shut_out(first, second, bob)


def test_a_revoked_member_is_left_out_asks_and_is_let_in_by_a_grant(family):
    first, second, bob, file = family
    first.revoke(bob)
    meet(first, second)
    assert any("because it was revoked, as heard at" in hint for hint in recover(second, file))
    settle(second, bob)
    assert owner_of(bob) == first.id and "has recovered it" in bob.messages()
    assert f"is asked for by {ids.short(bob.id)}" in second.messages()
    second.grant("notes", bob, write=True)
    settle(second, bob)
    assert owner_of(bob) == second.id and "is asked for" not in second.messages()


def test_the_former_owners_names_for_its_contacts_come_with_the_file(family):
    first, second, bob, file = family
    contacts.contact(first.device, "bob", bob.id)
    write_recovery(first, file)
    assert [grant.name for grant in recovering.listed_grants(second.device, file, "")] == [None, "bob"]
    assert any("did not grant notes to bob" in hint for hint in recover(second, file, drop=["bob"]))


@pytest.mark.parametrize("revoked", ["granter", "receiver"])
def test_a_passed_on_grant_that_had_ended_stays_ended(family, revoked):
    first, second, bob, file = family
    eve = bob.world.member("eve", bob, write=True)
    meet_all(first, bob, eve, rounds=1)
    first.revoke(bob if revoked == "granter" else eve)
    bob.join(first.grant("notes", bob, write=True))
    write_recovery(first, file)
    meet(first, second)
    recover(second, file)
    settle(second, bob, eve)
    assert owner_of(bob) == second.id and is_shut_out(eve, second, bob)
    assert "by a grant that was revoked" in second.messages()


def test_what_a_member_had_passed_on_is_given_again_although_the_thief_revoked_the_member(family):
    first, second, bob, file = family
    carol = bob.world.member("carol", bob)
    first.revoke(bob)
    meet_all(first, second, bob, rounds=1)
    recover(second, file, keep_all=True)
    settle(second, bob, carol)
    assert owner_of(carol) == second.id


def test_the_owner_picks_among_the_grants_that_its_own_device_had_passed_on_too(family):
    first, second, bob, file = family
    carol = second.world.member("carol", second)
    bob.join(second.grant("notes", bob))
    assert carol.id in [grant.receiver for grant in recovering.listed_grants(second.device, file, "")]
    recover(second, file, drop=[bob.id])
    recover(second, file)
    settle(second, bob, carol)
    assert (owner_of(bob), owner_of(carol)) == (first.id, second.id)


def test_changes_made_while_waiting_for_a_grant_go_out_once_it_lets_the_device_write(family):
    _, second, bob, file = family
    recover(second, file, drop=[bob.id])
    settle(second, bob)
    (bob.folder / "a").rename(bob.folder / "renamed")
    bob.scan()
    assert "2 changes made here" in bob.messages()
    for write in (False, True):
        second.grant("notes", bob, write=write)
        settle(second, bob)
    assert second.files() == bob.files() == {"renamed": "alice's", "recipes/soup": "leeks"}


def test_a_device_with_a_narrower_grant_than_before_says_which_part_syncs(family):
    _, second, bob, file = family
    recover(second, file, drop=[bob.id])
    second.grant("notes/recipes", bob)
    settle(second, bob)
    assert bob.files() == FILES
    assert "syncs only in notes/recipes" in bob.messages() and "holds back" not in bob.messages()


@pytest.mark.parametrize("holder", ["mirror", "reader"])
def test_the_former_owners_last_work_is_handed_to_the_new_owner_and_to_nobody_else(sealed_world, holder):
    first = sealed_world.owner(FILES | {f"old{n}": "text" for n in range(200)}, "first")
    second, bob = (sealed_world.member(name, first, write=True) for name in ("second", "bob"))
    keeper = sealed_world.mirror(first) if holder == "mirror" else sealed_world.member("reader", first)
    file, _ = write_recovery(first)
    meet_all(first, second, bob, keeper, rounds=1)
    first.write("thesis", noise(300_000))
    meet(first, keeper)
    recover(second, file)
    settle(second, keeper)
    settle(bob, keeper)
    assert "thesis" not in second.ls() and (second.set_aside(), bob.set_aside()) == (["thesis"], [])
    assert "which may be the thief's" in second.messages()
    assert meet(second, keeper).sent[keeper] < 10_000
    [item] = second.store.set_aside.below(second.space.namespace, ())
    rogue = Rogue(keeper).enter(bob.key, bob.space.grants[0])
    rogue.list(bob.space.namespace, Area())
    assert item.entry.signed not in rogue.entries
    assert rogue.fetch(item.entry.id, item.entry.sent_content.refs[:32]) is None
    second.accept()
    meet(second, bob)
    assert (bob.folder / "thesis").read_bytes() == noise(300_000)


def test_a_full_mirror_keeps_the_old_space_and_says_so(sealed_world):
    first = sealed_world.owner({"big": noise(700_000)}, "first")
    second, mirror = sealed_world.member("second", first, write=True), sealed_world.mirror(first)
    mirror.set('mirror_quota = "1 MiB"')
    file, _ = write_recovery(first)
    meet_all(first, second, mirror)
    recover(second, file)
    settle(second, mirror)
    mirror.device.engine.sweep()
    assert "from before the recovery counts too" in mirror.messages()
    assert mirror.status().spaces[0].mirror.bytes_held > 700_000


def test_the_thiefs_junk_does_not_crowd_out_the_work_that_is_handed_in(world):
    first = world.owner(FILES, "first")
    second, bob, reader = (world.member(n, first, write=n != "reader") for n in ("second", "bob", "reader"))
    second.set('history_size = "1 MiB"')
    file, _ = write_recovery(first)
    meet_all(first, second, bob, reader, rounds=1)
    first.write_all({"junk": noise(900_000), "thesis": noise(400_000, 1)})
    bob.write("work", noise(400_000, 2))
    for author in (first, bob):
        meet(author, reader)
    recover(second, file)
    settle(second, reader)

    def here():
        return [change.path for change in set_aside.listing(second.device, "notes", None) if change.here]

    assert here() == ["junk", "work"]
    set_aside.dismiss(second.device, "notes/junk", None)
    settle(second, reader)
    assert here() == ["junk", "thesis", "work"]


def test_a_revocation_in_the_file_holds_although_neither_new_owner_nor_granter_heard_of_it(family):
    first, second, bob, file = family
    eve = bob.world.member("eve", bob, write=True)
    meet(bob, first)
    first.revoke(eve)
    assert "have changed" in findings(first)[0][1]
    write_recovery(first, file)
    recover(second, file)
    settle(second, bob, eve)
    assert owner_of(eve) == first.id


def test_a_device_with_no_folder_carries_over_its_last_whole_version(any_world):
    first = any_world.owner(FILES, "first")
    server = any_world.member("server", first, bind=False)
    file, _ = write_recovery(first)
    meet_all(first, server)
    first.write("a", noise(3 * 2**20))
    meet(first, server, 9)
    assert server.store.entries.wanted.has_any(server.space.namespace)
    recover(server, file)
    assert server.cat("notes/a") == b"alice's"


def test_a_pack_says_nothing_of_its_makers_version_and_ends_with_its_space(family):
    _, second, bob, file = family
    pack = str(bob.world.root / "pack")
    packing.pack(bob.device, "notes", pack, second.id)
    unpacking.unpack(second.device, pack)
    assert second.problems() == {}
    recover(second, file)
    with pytest.raises(UserError, match="before its space was recovered"):
        unpacking.unpack(second.device, pack)


def test_a_second_key_of_the_thiefs_does_not_follow(family):
    first, second, bob, file = family
    spare = first.world.member("spare", first, write=True)
    third = first.world.member("third", spare, write=True)
    meet_all(first, spare, third, second, bob)
    recover(second, file)
    settle(second, bob, spare, third)
    assert is_shut_out(spare, second, bob) and is_shut_out(third, second, bob)
    assert f"is asked for by {ids.short(spare.id)}" in second.messages()


def test_a_recovery_key_of_the_thiefs_own_neither_stops_a_recovery_nor_moves_anyone(family):
    first, second, bob, file = family
    old, key = first.space.namespace, SecretKey(noise(32))
    announcement = RecoveryKey(UNSIGNED, old, key.public).signed_by(SecretKey(first.store.spaces.secret(old)))
    successor = new_owned_namespace(first.random.randbytes, sealed=first.world.sealed)
    consent = RecoveryKey(UNSIGNED, successor.public, key.public).signed_by(successor)
    succession = Succession(UNSIGNED, consent, (old,), first.key.public, ()).signed_by(key)
    for node in (second, bob):
        node.store.news.learn([announcement, succession])
        assert not node.store.access_store.access.succeeded
    recover(second, file)
    settle(second, bob)
    assert owner_of(bob) == second.id


def test_only_the_new_owner_or_a_granter_that_it_has_let_in_can_send_a_ticket(family):
    first, second, bob, file = family
    recover(second, file)
    meet(bob, second)
    known = bob.store.access_store.known
    read, successor = bob.space.former[0], second.space.namespace
    forged = Regrant(
        UNSIGNED, read.encoded, bob.key.public, successor, bytes(32), True, True, first.key.public, b"x"
    )
    bob.store.news.learn([forged.signed_by(first.key)])
    assert bob.store.access_store.known is known


def test_the_owner_of_one_space_cannot_end_another(world):
    alice, bob = world.pair(FILES)
    key, successor = SecretKey(noise(32)), new_owned_namespace(bob.random.randbytes)
    own = new_owned_namespace(bob.random.randbytes)
    announced = RecoveryKey(UNSIGNED, own.public, key.public).signed_by(own)
    consent = RecoveryKey(UNSIGNED, successor.public, key.public).signed_by(successor)
    succession = Succession(UNSIGNED, consent, (own.public, alice.space.namespace), bob.key.public, ())
    alice.store.news.learn([announced, succession.signed_by(key)])
    assert alice.store.access_store.access.succeeded == {own.public}


def joined_group(granter, admin, *members, name="group"):
    group = groups.create(admin, name)
    for member in members:
        groups.add(admin, name, member)
    groups.hand_over(admin, name, *(node for node in (granter, *members) if node is not admin))
    ticket = granter.grant("notes", group, write=True)
    for node in (admin, *members):
        if node is not granter:
            node.join(ticket, node.folder)
    return group


def test_a_friends_group_follows_and_a_group_that_ever_had_the_thief_does_not(any_world):
    first = any_world.owner(FILES, "first")
    second, tablet, desktop, laptop = map(any_world.node, ("second", "tablet", "desktop", "laptop"))
    own = joined_group(first, second, tablet, name="own")
    inner = groups.create(first, "inner")
    groups.hand_over(first, "inner", second)
    groups.add(second, "own", inner)
    groups.remove(second, "own", inner)
    joined_group(first, desktop, laptop, name="bob")
    file, _ = write_recovery(first)
    settle(first, second, tablet, desktop, laptop)
    assert any("has had a role in this group" in hint for hint in recover(second, file))
    settle(second, desktop, tablet)
    settle(desktop, laptop)
    laptop.write("b", "laptop's")
    settle(second, desktop, laptop)
    assert second.files() == desktop.files() == FILES | {"b": "laptop's"}
    assert owner_of(tablet) == first.id and f"is asked for by {ids.short(tablet.id)}" in second.messages()
    assert own not in [grant.receiver for grant in second.grants()]


def test_showing_a_groups_old_ticket_gets_the_thief_no_new_one(family):
    first, second, _, file = family
    desktop, spare = first.world.node("desktop"), first.world.node("spare")
    group = joined_group(first, desktop)
    spare.join(first.grant("notes", group, write=True))
    write_recovery(first, file)
    settle(first, second, desktop)
    recover(second, file)
    settle(second, spare)
    assert owner_of(spare) == first.id and f"is asked for by {ids.short(spare.id)}" in second.messages()


def test_a_mirror_that_is_in_a_granted_group_gets_no_keys_in_the_successor(sealed_world):
    first = sealed_world.owner(FILES, "first")
    second, desktop = sealed_world.member("second", first, write=True), sealed_world.node("desktop")
    joined_group(first, desktop)
    mirror = sealed_world.mirror(first)
    groups.add(desktop, "group", mirror)
    file, _ = write_recovery(first)
    settle(first, desktop, second)
    recover(second, file)
    holders = {note.holder for note in second.space.keyring.news.notes}
    assert holders == {desktop.key.public}


def test_a_group_that_turns_out_to_have_had_the_thief_is_revoked(family):
    first, second, _, file = family
    desktop = first.world.node("desktop")
    group = joined_group(first, desktop)
    write_recovery(first, file)
    settle(first, second, desktop)
    groups.add(desktop, "group", first)
    recover(second, file)
    settle(second, desktop)
    assert {grant.state for grant in second.grants() if grant.receiver == group} == {"revoked"}


def test_grants_that_were_passed_on_are_given_again_and_travel_through_others(family):
    first, second, bob, file = family
    carol = bob.world.member("carol", bob, "notes/recipes", write=True, lifetime=9 * DAY)
    dave = bob.world.member("dave", bob)
    meet_all(bob, carol, dave)
    bob.revoke(dave)
    recover(second, file)
    settle(second, bob)
    settle(second, carol, dave)
    carol.write("stew", "carol's")
    meet(carol, second)
    assert second.files()["recipes/stew"] == "carol's"
    assert carol.space.grants[0].area.end == carol.space.former[0].area.end
    assert owner_of(dave) == first.id


def test_a_device_that_the_new_owner_has_never_heard_of_is_told_and_listed(family):
    first, second, _, file = family
    carol = first.world.member("carol", first, "notes/recipes")
    meet(first, carol)
    recover(second, file)
    for pair in ((carol, second), (second, carol)):
        meet(*pair)
        assert "has recovered it" in carol.messages()
    assert f"is asked for by {ids.short(carol.id)}, which had notes/recipes" in second.messages()


def test_a_recovery_travels_through_a_mirror_which_keeps_the_old_space_for_thirty_days(sealed_world):
    first = sealed_world.owner(FILES, "first")
    second, bob = (sealed_world.member(name, first, write=True) for name in ("second", "bob"))
    mirror = sealed_world.mirror(first)
    file, _ = write_recovery(first)
    meet_all(first, second, bob, mirror)
    recover(second, file)
    second.write("b", "second's")
    settle(second, mirror)
    settle(bob, mirror)
    assert bob.files() == FILES | {"b": "second's"}
    first.write("planted", "thief's")
    settle(first, mirror)
    assert "b" not in first.ls()
    for _ in range(30):
        assert len(os.listdir(mirror.home / "spool")) == 3 + len(FILES)
        sealed_world.now += DAY + 1
        mirror.device.engine.sweep()
        mirror.work()
    assert [(space.name, space.state) for space in mirror.status().spaces] == [("notes", "alone")]
    assert len(os.listdir(mirror.home / "spool")) == 3


def test_the_same_file_recovers_the_successor_and_a_device_that_missed_both_follows(family):
    first, second, bob, file = family
    third = first.world.member("third", first, write=True)
    write_recovery(first, file)
    meet(first, third)
    recover(second, file)
    settle(second, third)
    recover(third, file)
    settle(third, bob)
    assert owner_of(bob) == third.id and bob.files() == FILES
    assert is_shut_out(second, third, bob) and is_shut_out(first, third, bob)


def test_a_member_follows_the_first_of_two_recoveries_and_a_third_unites_them(family):
    first, second, bob, file = family
    third, carol = (first.world.member(name, first, write=True) for name in ("third", "carol"))
    write_recovery(first, file)
    meet_all(first, third, carol, rounds=1)
    copy = first.world.root / "copy"
    copy.write_bytes((first.world.root / "notes.recovery").read_bytes())
    recover(second, file)
    recover(third, str(copy))
    settle(second, bob)
    settle(third, carol)
    carol.write("c", "carol's")
    settle(bob, carol)
    assert (owner_of(bob), owner_of(carol)) == (second.id, third.id)
    assert "recovered twice" in bob.messages()
    settle(second, bob)
    recover(second, file)
    settle(second, bob, carol)
    assert bob.space.namespace == carol.space.namespace == second.space.namespace
    assert second.files() == bob.files() == FILES | {"c": "carol's"}
    assert "recovered twice" not in bob.messages()
    settle(second, third)
    assert "taken this device's place" in third.messages()
    second.grant("notes", third, write=True)
    settle(second, third)
    assert third.files() == second.files()


def test_links_end_and_settings_carry_over(family):
    _, second, bob, file = family
    token = link(bob, "notes")
    assert "a" in listed(bob, token, "/")
    folders.only(bob.device, "notes", ["recipes"])
    meet_all(second, bob)
    recover(second, file)
    second.write("b", "not selected")
    settle(second, bob)
    assert bob.files() == {"recipes/soup": "leeks"} and second.files() == FILES | {"b": "not selected"}
    assert not any(grant.kind == "link" for grant in bob.grants())


def test_a_file_that_a_peer_uncovered_stays_unsent_in_the_successor(family):
    first, second, bob, file = family
    first.write(".willowignore", "secret")
    meet_all(first, second, bob)
    for node in (second, bob):
        node.write("secret", node.name)
        node.scan()
    (first.folder / ".willowignore").unlink()
    meet_all(first, second, bob)
    recover(second, file)
    settle(second, bob)
    assert "secret" not in second.ls() + bob.ls()


def test_a_file_whose_newest_content_never_arrived_is_carried_over_as_it_is_here(family):
    _, second, bob, file = family
    bob.write("a", noise(3 * 2**20))
    meet(bob, second, 9)
    assert second.store.entries.wanted.has_any(second.space.namespace)
    recover(second, file)
    carol = second.world.member("carol", second)
    meet(second, carol)
    assert carol.files() == FILES
    settle(second, bob)
    assert second.files() == bob.files() and len(second.files()["a"]) > 2**20


@pytest.mark.parametrize("restarts", [True, False])
def test_a_crash_between_the_two_databases_loses_nothing(family, monkeypatch, restarts):
    _, second, bob, file = family
    bob.write("own", "bob's")
    recover(second, file)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(bob.store.history, "move_space", Mock(side_effect=KeyboardInterrupt))
        meet(bob, second)
    if restarts:
        bob.restart()
    settle(second, bob)
    assert second.files() == bob.files() == FILES | {"own": "bob's"}


@pytest.mark.parametrize("backed_up", ["index", "home"])
def test_a_backup_from_before_the_recovery_follows_again(family, backed_up):
    _, second, bob, file = family
    bob.close()
    index = (bob.home / "index.db").read_bytes()
    bob.open()
    put_back = bob.back_up(bob.home)
    recover(second, file)
    second.write("b", "second's")
    settle(second, bob)
    if backed_up == "home":
        put_back()
    else:
        bob.close()
        (bob.home / "index.db").write_bytes(index)
        bob.open()
    settle(second, bob)
    assert second.files() == bob.files() == FILES | {"b": "second's"}


def test_a_stranger_and_a_revoked_reader_learn_nothing_of_others_from_a_recovery(world):
    first = world.owner(FILES, "first")
    second, eve = world.member("second", first, write=True), world.member("eve", first)
    file, _ = write_recovery(first)
    meet_all(first, second, eve)
    first.revoke(eve)
    carol = world.member("carol", first, "notes/diary")
    write_recovery(first, file)
    meet(first, second)
    recover(second, file)
    settle(second, eve)
    assert "has recovered it" in eve.messages()
    assert not eve.store.access_store.known.recoveries.regrants
    stranger = Rogue(second).draw()
    stranger.offer()
    secrets = (carol.key.public, b"diary", second.space.namespace, second.key.public)
    assert not any(secret in stranger.plaintext for secret in secrets)


def test_doctor_says_when_a_file_is_missing_due_or_not_yet_heard_of(world):
    alice = world.owner(FILES)
    assert findings(alice) == []
    bob = world.member("bob", alice)
    assert "has no recovery file" in findings(alice)[0][1]
    file, hints = write_recovery(alice)
    assert ids.short(bob.id) in hints[-1] and alice.grants()[0].recovery_not_heard_by == [bob.id]
    meet(alice, bob)
    assert findings(alice)[0][0] == "ok" and alice.grants()[0].recovery_not_heard_by == []
    alice.revoke(bob)
    assert "have changed" in findings(alice)[0][1]
    write_recovery(alice, file)
    assert findings(alice)[0][0] == "ok" and findings(bob) == []


def test_a_wrong_passphrase_a_damaged_file_or_another_spaces_changes_nothing(world):
    alice, bob = world.pair(FILES)
    write_recovery(alice, passphrase="caf\u00e9")
    meet(alice, bob)
    text, wrong = (world.root / "notes.recovery").read_text(), world.root / "wrong"
    spaces.create(alice.device, "other", None)
    recovery_files.recovery(alice.device, "other", str(world.root / "other"), "")
    before = [node.status().revision for node in (alice, bob)]
    for content, passphrase, reason in [
        (text, "cafe", "passphrase is wrong"),
        (text, "", "has a passphrase"),
        (text[:-40], "caf\u00e9", "damaged"),
        (text[:300] + ("a" if text[300] != "a" else "b") + text[301:], "caf\u00e9", "damaged"),
        ("a shopping list", "", "not a recovery file"),
        ((world.root / "other").read_text(), "", "another space"),
    ]:
        wrong.write_text(content)
        with pytest.raises(UserError, match=reason):
            recover(bob, str(wrong), passphrase)
        with pytest.raises(UserError, match=reason):
            write_recovery(alice, wrong, passphrase)
        assert wrong.read_text() == content
    assert [node.status().revision for node in (alice, bob)] == before
    wrong.write_bytes(text.replace("\n", "\r\n> ").encode("utf-16"))
    recover(bob, str(wrong), "cafe\u0301")
    assert owner_of(bob) == bob.id


def test_the_key_is_announced_only_once_the_file_is_safe(world, monkeypatch):
    alice, bob = world.pair(FILES)
    (world.root / "link").symlink_to(alice.folder / "recipes")
    for place in (alice.folder / "key", world.root / "link" / "key", bob.folder / "key"):
        with pytest.raises(UserError, match="synced folder"):
            write_recovery(alice, place)
    with monkeypatch.context() as patch, pytest.raises(UserError, match="damaged"):
        patch.setattr("store.fs.flush", lambda _, files: [os.truncate(file, 300) for file in files])
        write_recovery(alice)
    assert not alice.store.access_store.known.recoveries.keys
    assert not list(world.root.glob("notes.recovery*"))
    file, _ = write_recovery(alice)
    assert os.stat(file).st_mode & 0o077 == 0
    with pytest.raises(UserError, match="has a recovery file already"):
        write_recovery(alice, world.root / "second file")
    with pytest.raises(UserError, match="only the owner"):
        write_recovery(bob, file)


def test_only_a_member_with_the_whole_space_can_recover(sealed_world):
    alice = sealed_world.owner(FILES)
    part, mirror = sealed_world.member("part", alice, "notes/recipes"), sealed_world.mirror(alice)
    reader, unsynced = sealed_world.member("reader", alice), sealed_world.member("unsynced", alice)
    file, _ = write_recovery(alice)
    meet_all(alice, part, mirror, reader, rounds=1)
    for node, reason in [(part, "a part"), (mirror, "mirror"), (unsynced, "not caught up"), (alice, "owns")]:
        with pytest.raises(UserError, match=reason):
            recover(node, file)
    recover(reader, file, drop=[unsynced.id])
    successor = reader.space.namespace
    recover(reader, file)
    assert reader.space.namespace == successor
    assert {grant.receiver for grant in reader.grants()} == {reader.id, part.id, mirror.id}
