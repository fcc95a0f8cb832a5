import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from capabilities import revocation
from capabilities.areas import Area
from capabilities.errors import Unauthorised
from capabilities.keys import digest
from capabilities.revocation import SignedRevocation, countersign
from capabilities.timestamps import SECOND
from protocol.errors import PeerError
from protocol.messages import Denial, Known, News
from tests.support.bearers import link, listed
from tests.support.rogue import Rogue, authored
from tests.support.world import DAY, Meeting, meet, noise
from willowd.commands import history
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.tickets import parse_ticket

FILES = {"a": "alice's", "recipes/soup": "leeks"}


def grant_of(node):
    return node.space.grants[-1]


def settle_all(*nodes):
    for _ in range(2):
        for one, other in itertools.combinations(nodes, 2):
            meet(one, other)


def restored(node, name):
    history.restore(node.device, f"notes/{name}", None)
    return node.files()[name]


@pytest.mark.parametrize("dials", [True, False])
def test_a_revoked_device_gets_nothing_more_keeps_its_files_and_is_told_why(world, dials):
    alice, bob = world.pair(FILES)
    alice.revoke(bob)
    alice.write("secret", "new")
    meet(*((bob, alice) if dials else (alice, bob)))
    bob.restart()
    bob.scan()
    assert bob.files() == FILES
    assert f"revoked by {ids.short(alice.id)}" in bob.problems()[""]
    assert [grant.state for grant in bob.status().spaces[0].grants] == ["revoked"]


def test_a_revoked_capability_opens_nothing_on_a_device_that_has_only_heard_of_it(world):
    alice, bob = world.pair(FILES)
    carol, dave = world.member("carol", alice), world.member("dave", alice)
    settle_all(alice, carol, dave)
    alice.revoke(bob)
    meet(alice, carol)
    meet(carol, dave)
    dave.restart()
    rogue = Rogue(dave).enter(bob.key, grant_of(bob))
    rogue.list(alice.space.namespace, Area())
    assert rogue.sync_messages == []
    assert rogue.last(Denial).revocation.signer == alice.key.public


def test_what_the_receiver_passed_on_dies_with_it(world):
    alice, bob = world.pair(FILES)
    carol = world.member("carol", bob, "notes/recipes")
    alice.revoke(bob)
    meet(carol, alice)
    assert carol.ls() == []
    assert "revoked" in carol.problems()["recipes"]


@pytest.mark.parametrize("server", ["revoker", "hearer"])
def test_revocation_ends_a_transfer_that_is_under_way(world, server):
    alice = world.owner({"big": noise(24 * 2**20)})
    bob, carol = world.member("bob", alice), world.member("carol", alice)
    source = alice if server == "revoker" else carol
    if source is carol:
        meet(alice, carol)
    bob.scan()
    meeting = Meeting(bob, source)
    while meeting.sent[source] < 2**20:
        meeting.turn()
    before = meeting.sent[source]
    alice.revoke(bob)
    meet(alice, carol)
    meeting.run().close()
    assert (meeting.sent[source], bob.files()) == (before, {})
    assert "revoked" in bob.problems()[""]


def test_a_view_closes_at_the_moment_of_revocation(world):
    alice, bob = world.pair(FILES)
    rogue = Rogue(alice).enter(bob.key, grant_of(bob))
    view, [entry] = rogue.exchange._view, alice.entries_at("a")
    replies = view.chunks([(entry.id, digest(b"alice's"))] * 2)
    assert next(replies)
    alice.revoke(bob)
    assert next(replies) is None


def test_revoking_does_not_wait_for_a_scan(world):
    alice, bob = world.pair(FILES)
    with ThreadPoolExecutor() as pool, alice.device.engine.lock():
        pool.submit(alice.revoke, bob).result(timeout=60)
    assert alice.grants()[1].state == "revoked"


def test_a_devices_other_grants_go_on(world):
    alice = world.owner(FILES)
    bob, carol = world.member("bob", alice), world.member("carol", alice, "notes/recipes")
    carol.join(bob.grant("notes", carol))
    bob.revoke(carol)
    meet(alice, bob)
    meet(carol, alice)
    meet(carol, alice)
    assert carol.ls() == ["recipes/soup"]


def test_only_a_key_earlier_in_the_chain_can_revoke(world):
    alice, bob = world.pair(FILES)
    carol, dave = world.member("carol", bob), world.member("dave", alice)
    settle_all(alice, bob, carol, dave)
    for revoker, victim, reason in [
        (carol, bob, "which only that device"),
        (dave, carol, "which only that device"),
        (bob, alice, "owns"),
    ]:
        with pytest.raises(UserError, match=reason):
            revoker.revoke(victim)
    target = grant_of(bob).read
    for signer in (bob, carol, dave):
        with pytest.raises(Unauthorised):
            revocation.revoke(signer.key, target)
        signature = signer.key.sign(b"willowd revocation" + target.id)
        for claimed in (signer, alice):
            rogue = Rogue(alice).enter(dave.key, grant_of(dave))
            rogue.say(News((SignedRevocation(target.encoded, claimed.key.public, signature),)))
            assert isinstance(rogue.ending, PeerError)
    assert {grant.state for grant in alice.grants()} == {"live"}


def test_the_owner_revokes_a_grant_passed_on_to_a_device_it_never_met(world):
    alice, bob = world.pair(FILES)
    carol = world.member("carol", bob, write=True)
    meet(alice, bob)
    alice.revoke(carol)
    meet(alice, bob)
    meet(bob, carol)
    assert (carol.files(), bob.files()) == ({}, FILES)


def test_revoking_a_grant_of_which_half_is_known_ends_all_of_it(world):
    alice, bob = world.pair(FILES)
    carol = world.member("carol", bob, write=True)
    Rogue(alice).enter(carol.key, grant_of(carol))
    alice.revoke(carol)
    carol.write("a", "late")
    meet(carol, bob)
    settle_all(alice, bob)
    assert alice.files() == bob.files() == FILES


def test_news_is_not_taken_from_a_stranger_nor_a_denial_about_another_grant(world):
    alice, bob = world.pair(FILES)
    carol = world.member("carol", alice)
    signed = revocation.revoke(alice.key, grant_of(bob).read)
    for message in (News((signed,)), Denial(grant_of(carol).read.id, 1, signed)):
        rogue = Rogue(carol, dialler=False).draw()
        rogue.offer(grant_of(bob))
        rogue.say(message)
        assert isinstance(rogue.ending, PeerError)
    assert not carol.store.access_store.revocations.by_id


def test_news_goes_only_to_peers_whose_area_it_touches(world):
    alice = world.owner(FILES)
    bob = world.member("bob", alice, "notes/recipes")
    carol, dave, erin = (
        world.member(n, alice, t) for n, t in [("carol", "notes/diary"), ("dave", "notes"), ("erin", "notes")]
    )
    alice.revoke(carol)
    alice.revoke(dave)
    rogue = Rogue(alice).enter(bob.key, grant_of(bob))
    rogue.list(alice.space.namespace, Area())
    assert dave.key.public in rogue.plaintext
    assert not any(secret in rogue.plaintext for secret in (carol.key.public, b"diary", erin.key.public))


def test_news_that_both_have_is_not_sent_again(world):
    alice, bob = world.pair(FILES)
    alice.revoke(world.member("carol", alice))
    first = Rogue(alice).enter(bob.key, grant_of(bob))
    first.list(alice.space.namespace, Area())
    again = Rogue(alice).enter(bob.key, grant_of(bob))
    again.say(Known(tuple(notice.id for notice in first.last(News).notices)))
    again.list(alice.space.namespace, Area())
    assert not any(message.notices for message in again.heard if isinstance(message, News))


def test_granting_again_works_and_the_old_ticket_stays_dead(world):
    alice, bob = world.owner(FILES), world.node("bob")
    tickets = []
    for _ in range(3):
        tickets.append(alice.grant("notes", bob, write=True))
        bob.join(tickets[-1], bob.folder)
        bob.write(f"round {len(tickets)}", "bob's")
        meet(bob, alice)
        assert bob.problems() == {} and bob.files() == alice.files()
        for old in tickets[:-1]:
            assert Rogue(alice).enter(bob.key, parse_ticket(old).grant).sync_messages == []
            with pytest.raises(UserError, match="revoked"):
                bob.join(old)
        alice.revoke(bob)
        meet(bob, alice)
    assert len(alice.files()) == len(FILES) + 3


def test_a_writer_that_is_granted_again_brings_what_it_did_meanwhile(world):
    alice, bob = world.pair(FILES)
    alice.revoke(bob)
    bob.write_all({"a": "unaware", "b": "unaware"})
    meet(bob, alice)
    bob.write("c", "aware")
    bob.scan()
    bob.join(alice.grant("notes", bob, write=True))
    meet(bob, alice)
    assert alice.files() == bob.files() == FILES | {"a": "unaware", "b": "unaware", "c": "aware"}
    assert bob.problems() == {}


@pytest.fixture
def bobs_work(world):
    """Bob has edited, added and deleted, and everyone has it."""
    alice, bob = world.pair(FILES | {"gone": "alice's", "kept": "alice's"})
    carol = world.member("carol", alice)
    bob.write_all({"a": "bob's", "b": "bob's", "recipes/stew": "bob's"})
    (bob.folder / "gone").unlink()
    settle_all(alice, bob, carol)
    return alice, bob, carol, alice.files()


def test_earlier_work_stays_deletions_too_and_reaches_a_later_device(world, bobs_work):
    alice, bob, carol, files = bobs_work
    alice.revoke(bob)
    replaced = carol.history()
    meet(alice, carol)
    dave = world.member("dave", alice)
    meet(carol, dave)
    assert alice.files() == carol.files() == dave.files() == files
    assert (carol.history(), carol.problems()) == (replaced, {})


def test_no_later_change_is_accepted_even_backdated_and_relayed(world, bobs_work):
    alice, bob, carol, files = bobs_work
    alice.revoke(bob)
    write, late = grant_of(bob).write, []
    for name, time in [(b"late", world.now), (b"backdated", world.now - DAY), (b"b", world.now + 1)]:
        late.append(authored(bob.key, write, (name,), time).signed)
    rogue = Rogue(alice).enter(carol.key, grant_of(carol))
    rogue.push(*late)
    assert rogue.ending is None
    for signer in (bob, carol):
        rogue = Rogue(alice).enter(carol.key, grant_of(carol))
        rogue.push(replace(late[0], countersignature=countersign(signer.key, digest(late[0].entry))))
        assert isinstance(rogue.ending, PeerError)
    rogue = Rogue(alice).enter(carol.key, grant_of(carol))
    rogue.push(replace(late[0], countersignature=alice.entries_at("b")[0].signed.countersignature))
    assert isinstance(rogue.ending, PeerError)
    assert alice.files() == files


@pytest.mark.parametrize("writes", [False, True])
def test_a_device_that_saw_more_comes_back_into_step_and_loses_nothing(world, bobs_work, writes):
    alice, bob, _, files = bobs_work
    dave = world.member("dave", alice, write=writes)
    alice.revoke(bob)
    bob.write_all({"a": "late", "recipes/soup": "late", "new": "late"})
    for name in ("b", "kept"):
        (bob.folder / name).unlink()
    meet(bob, dave)
    assert dave.files() == bob.files()
    settle_all(alice, dave)
    assert alice.files() == files and alice.ls() == dave.ls()
    assert dave.files() == files | {"new": "late"}
    assert "kept here and not sent" in dave.problems()["new"]
    assert "set aside 5 changes" in dave.problems()[""]
    if writes:
        assert restored(dave, "a") == restored(dave, "recipes/soup") == "late"
        (dave.folder / "new").rename(dave.folder / "mine")
        meet(dave, alice)
        assert alice.files() == dave.files() and "new" not in dave.problems()
    else:
        assert {"a", "recipes/soup"} <= {past.path for past in dave.history() if past.size == len("late")}


def revoke_by_a_narrow_way(revoker, writer, hearer):
    """The news arrives, but only the countersignatures under `recipes` do."""
    narrow = revoker.world.member("narrow", revoker, "notes/recipes")
    revoker.revoke(writer)
    meet(revoker, narrow)
    meet(narrow, hearer)


def test_a_revocation_that_outruns_its_countersignatures_moves_no_file(world, bobs_work):
    alice, bob, carol, files = bobs_work
    dave = world.member("dave", alice)
    revoke_by_a_narrow_way(alice, bob, carol)
    assert carol.files() == files
    assert "holds back 3 changes" in carol.problems()[""]
    meet(carol, dave)
    assert "b" not in dave.ls() and "recipes/stew" in dave.ls()
    settle_all(alice, carol, dave)
    assert (dave.files(), carol.files(), carol.problems()) == (files, files, {})


def test_a_meeting_cut_at_any_point_after_a_revocation_moves_no_file(world, bobs_work):
    alice, bob, carol, files = bobs_work
    alice.revoke(bob)
    replaced = carol.history()
    for turns in range(4, 16):
        meet(alice, carol, turns)
        assert (carol.files(), carol.history()) == (files, replaced)
    assert carol.problems() == {}


def test_a_revoked_writer_cannot_wipe_out_or_let_in_the_work_of_those_below_it(world):
    alice, bob = world.pair(FILES)
    carol, dave = world.member("carol", bob, write=True), world.member("dave", alice)
    carol.write("early", "carol's")
    meet(carol, alice)
    alice.revoke(bob)
    carol.write("late", "carol's")
    meet(carol, bob)
    bob.revoke(carol)
    meet(bob, dave)
    assert "late" in dave.ls()
    settle_all(alice, dave)
    assert alice.ls() == dave.ls() == ["a", "early", "recipes/soup"]


def test_the_last_whole_version_outlives_an_edit_that_was_cut_off(world):
    alice, bob = world.pair()
    bob.write("big", "first")
    meet(bob, alice)
    bob.write("big", noise(12 * 2**20))
    bob.scan()
    meeting = Meeting(alice, bob)
    while meeting.sent[bob] < 2**20:
        meeting.turn()
    meeting.close()
    world.now += SECOND
    assert any("had not arrived" in hint for hint in alice.revoke(bob).hints)
    carol = world.member("carol", alice)
    meet(alice, carol)
    assert alice.files() == carol.files() == {"big": "first"}


def test_a_revocation_outlives_the_index_and_a_crash_before_the_index_knew(world, bobs_work):
    alice, bob, carol, _ = bobs_work
    carol.store.access_store.learn([revocation.revoke(alice.key, grant_of(bob).write)])
    carol.restart()
    assert all(entry.quarantined for entry in carol.entries_at("b"))
    alice.revoke(bob)
    alice.lose_index()
    assert Rogue(alice).enter(bob.key, grant_of(bob)).sync_messages == []


def test_a_revoker_that_has_lost_its_index_undoes_no_earlier_work(world, bobs_work):
    alice, bob, carol, files = bobs_work
    alice.lose_index()
    with pytest.raises(UserError, match="not caught up"):
        alice.revoke(bob)
    meet(alice, carol)
    alice.revoke(bob)
    alice.lose_index()
    settle_all(alice, carol)
    assert carol.files() == files


def signed_at(node, *names):
    return [(entry.signed, entry.quarantined) for name in names for entry in node.entries_at(name)]


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))), ids=str)
def test_revocations_and_entries_give_one_end_state_in_every_order(world, order):
    """The sources: the revoker, an older entry, later entries, and the revocation alone."""
    alice = world.owner({"x": "alice's", "y": "alice's"})
    bob = world.member("bob", alice, write=True, bind=False)
    early, late, dave = (world.member(name, alice, bind=name == "dave") for name in ("early", "late", "dave"))
    narrow = world.member("narrow", alice, "notes/z", bind=False)
    meet(alice, bob)
    bob.put("notes/x", "first")
    meet(bob, early)
    bob.put("notes/x", "second")
    meet(bob, alice)
    alice.revoke(bob)
    meet(alice, narrow)
    bob.put("notes/x", "too late")
    bob.put("notes/y", "too late")
    meet(bob, late)
    for index in order:
        meet(dave, (alice, early, late, narrow)[index])
    assert dave.files() == {"x": "second", "y": "alice's"}
    assert signed_at(dave, "x", "y") == signed_at(alice, "x", "y")


def test_an_expired_write_grant_is_revoked_by_its_granter(world, monkeypatch):
    alice = world.owner(FILES)
    bob, carol = world.member("bob", alice, write=True, lifetime=DAY), world.member("carol", alice)
    bob.write("in time", "bob's")
    meet(bob, alice)
    world.now += 2 * DAY
    backdated = authored(bob.key, grant_of(bob).write, (b"backdated",), world.now - DAY - SECOND).signed
    with monkeypatch.context() as busy:  # so that the granter has not got round to it yet
        busy.setattr(alice, "work", lambda: None)
        Rogue(alice).enter(carol.key, grant_of(carol)).push(backdated)
    meet(alice, carol)
    Rogue(carol).enter(alice.key, grant_of(alice)).push(backdated)
    assert alice.ls() == carol.ls() == ["a", "in time", "recipes/soup"]
    assert [grant.state for grant in alice.grants()] == ["live", "expired", "live"]


def test_a_granter_that_has_lost_its_index_makes_no_expiry_final_before_it_has_caught_up(world):
    alice = world.owner(FILES)
    bob, carol = world.member("bob", alice, write=True, lifetime=DAY), world.member("carol", alice)
    meet(bob, alice)
    (bob.folder / "a").unlink()
    settle_all(alice, bob, carol)
    alice.lose_index()
    world.now += 2 * DAY
    settle_all(alice, carol)
    assert alice.files() == carol.files() == {"recipes/soup": "leeks"}
    assert carol.store.access_store.is_revoked(grant_of(bob).write)


def test_a_longer_grant_carries_on_the_work_of_one_that_expires(world):
    alice = world.owner(FILES)
    bob = world.member("bob", alice, write=True, lifetime=DAY)
    bob.write("unsent", "bob's")
    bob.scan()
    bob.join(alice.grant("notes", bob, write=True, lifetime=9 * DAY))
    world.now += 2 * DAY
    meet(bob, alice)
    assert alice.files() == bob.files() == FILES | {"unsent": "bob's"}


def test_grants_shows_the_tree_and_who_has_heard_of_a_revocation(world):
    alice, bob = world.pair(FILES)
    carol = world.member("carol", bob, "notes/recipes", lifetime=DAY)
    dave, erin = world.member("dave", alice), world.member("erin", alice)
    meet(alice, bob)
    alice.revoke(bob)
    meet(alice, dave)
    assert [
        (g.depth, g.receiver, g.granter, g.path, g.write, bool(g.expires), g.state) for g in alice.grants()
    ] == [
        (0, alice.id, None, "", True, False, "live"),
        (1, bob.id, alice.id, "", True, False, "revoked"),
        (2, carol.id, bob.id, "recipes", False, True, "revoked"),
        (1, dave.id, alice.id, "", False, False, "live"),
        (1, erin.id, alice.id, "", False, False, "live"),
    ]
    assert (alice.grants()[1].heard_by, alice.grants()[1].not_heard_by) == ([dave.id], [erin.id])


def test_status_warns_on_both_sides_of_a_clock_that_runs_ahead(world):
    alice, bob = world.pair(FILES)
    carol = world.member("carol", alice)
    bob.skew = 3 * DAY
    bob.write("b", "from the future")
    meet(alice, bob)
    meet(alice, carol)
    assert f"{ids.short(bob.id)} runs 3 days ahead" in alice.problems()[None] == carol.problems()[None]
    assert f"{ids.short(alice.id)} runs 3 days behind" in bob.problems()[None]
    bob.skew = 0
    meet(alice, bob)
    assert alice.problems() == bob.problems() == {}


def test_a_doubted_entry_is_shown_to_no_peer_and_no_link(world, bobs_work):
    alice, bob, carol, _ = bobs_work
    dave = world.member("dave", alice)
    revoke_by_a_narrow_way(alice, bob, carol)
    [quarantined] = carol.entries_at("b")
    rogue = Rogue(carol).enter(dave.key, grant_of(dave))
    rogue.list(carol.space.namespace, Area())
    assert quarantined.quarantined and rogue.entries and quarantined.signed not in rogue.entries
    assert "b" not in listed(carol, link(carol, "notes"), "/")
