"""Ending access at a place: `revoke`, `unshare` and `leave`."""

import pytest

from tests.support.world import meet
from willowd.commands import contacts, leaving, links, revoking
from willowd.errors import UserError


@pytest.fixture
def alice(world):
    """She has given bob the recipes and carol everything, and bob has passed the recipes on to dave."""
    node = world.owner({"recipes/soup": "soup", "diary": "diary"})
    node.bob = world.member("bob", node, "notes/recipes", write=True)
    node.carol = world.member("carol", node)
    node.dave = world.member("dave", node.bob, "notes/recipes")
    meet(node, node.bob)
    for device in (node, node.bob):
        for other in {node, node.bob, node.carol, node.dave} - {device}:
            contacts.contact(device.device, f"{other.name}@laptop", other.id)
    node.store.links.note_gateway("http://127.0.0.1:1")
    for target in ("notes/recipes/soup", "notes"):
        links.link(node.device, target, None, "short", None, target)
    return node


def live(node):
    return [grant.name or grant.label for grant in node.grants()[1:] if grant.state == "live"]


def test_unshare_ends_what_lies_in_the_place_and_names_what_it_cannot_end(alice):
    before = live(alice)
    assert (
        "the grant to bob@laptop for notes/recipes ends"
        in revoking.unshare(alice.device, "notes/recipes", preview=True).hints
    )
    assert live(alice) == before
    said = "\n".join(revoking.unshare(alice.device, "notes/recipes").hints)
    assert live(alice) == ["carol@laptop", "notes"]
    assert "carol@laptop has all of notes" in said and 'the link to notes ("notes") stays' in said
    alice.write("recipes/cake", "cake")
    meet(alice, alice.bob)
    assert alice.bob.files() == {"soup": "soup"}
    revoking.unshare(alice.device, "notes")
    assert live(alice) == []


def test_a_receiver_ends_only_what_it_has_passed_on(alice):
    said = revoking.unshare(alice.bob.device, "notes/recipes").hints
    assert (
        said[0] == "the grant to dave@laptop for notes/recipes has ended"
        and "alice@laptop owns notes" in said[1]
    )
    assert "bob" not in "".join(said) and alice.bob.store.live_grants(alice.bob.clock())


def test_revoke_takes_the_place_that_share_printed_and_leaves_the_receivers_other_grants(alice):
    alice.grant("notes/diary", alice.bob)
    assert revoking.revoke(alice.device, "notes/recipes", "Bob").hints[0].startswith("revoked bob@laptop in")
    assert [g.path for g in alice.grants() if (g.name, g.state) == ("bob@laptop", "live")] == ["diary"]
    with pytest.raises(UserError, match="has all of notes, and a grant cannot be ended in part"):
        revoking.revoke(alice.device, "notes/recipes", alice.carol.id)
    assert "carol@laptop" in live(alice) and "carol@laptop" in revoking.holders(alice.device, "notes")


def test_leave_says_who_keeps_access_and_what_is_dropped(alice):
    alice.put("notes/diary", "newer")
    said = "\n".join(leaving.preview(alice.device, "notes").hints)
    assert "1 earlier version" in said and "bob@laptop" in said and "willowd unshare notes" in said
    with pytest.raises(UserError, match="only a part of notes"):
        leaving.leave(alice.device, "notes/recipes")
    assert leaving.leave(alice.bob.device, "notes/recipes").hints[0] == "left notes"
