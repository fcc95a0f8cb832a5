"""One rule for all three formats."""

import pytest

from tests.support import bearers
from tests.support.bearers import get, link, listed, refusal, resource
from tests.support.world import DAY, meet
from tests.willowd.access.test_group_grants import add, create, remove
from willowd.commands import links
from willowd.errors import UserError

FILES = {
    "recipes/bread.txt": "flour",
    "recipes/cakes/sponge.txt": "eggs",
    "recipes-old": "no",
    "diary/today": "mine",
}


@pytest.fixture(params=["biscuit", "ucan", "cacao"])
def issue(request):
    return lambda issuer, gateway, uri: getattr(bearers, request.param)(issuer.key, gateway.key, uri)


def test_a_token_opens_what_both_it_and_its_issuers_grant_do(world, issue):
    alice = world.owner(FILES)
    bob = world.member("bob", alice, "notes/recipes")
    wide, narrow, beside = (
        issue(bob, alice, resource(alice, bob, path)) for path in ("", "/recipes/cakes", "/diary")
    )
    assert listed(alice, wide, "/recipes/") == ["recipes/cakes", "recipes/bread.txt"]
    assert get(alice, narrow, "/recipes/cakes/sponge.txt").body == b"eggs"
    outside = [(wide, "/"), (wide, "/diary/today"), (wide, "/recipes-old"), (narrow, "/recipes/bread.txt")]
    assert {get(alice, token, path).status for token, path in outside} == {404}
    assert "outside its issuer's grant" in refusal(alice, beside, "/diary/today")


def test_a_token_needs_its_issuers_own_grant_and_is_for_one_gateway(world, issue):
    alice, bob = world.pair(FILES)
    eve = world.node("eve")
    assert "holds no grant" in refusal(alice, issue(eve, alice, resource(alice, bob)))
    assert "holds no grant" in refusal(alice, issue(bob, alice, resource(alice, alice)))
    at_bobs = issue(alice, bob, resource(bob, alice))
    assert get(bob, at_bobs, "/diary/today").body == b"mine"
    refusal(alice, at_bobs)
    refusal(alice, issue(alice, alice, resource(bob, alice)))


def test_revoking_the_grant_ends_its_tokens_and_a_new_grant_does_not_revive_them(world, issue):
    alice, bob = world.pair(FILES)
    token = issue(bob, alice, resource(alice, bob))
    assert get(alice, token, "/").status == 200
    alice.revoke(bob)
    alice.grant("notes", bob, write=True)
    assert "the grant was revoked" in refusal(alice, token)
    assert get(alice, issue(bob, alice, resource(alice, bob)), "/").status == 200


def test_a_token_ends_in_time_or_when_the_gateways_user_revokes_it(world, issue):
    alice, bob = world.pair(FILES)
    one, other = (issue(bob, alice, resource(alice, bob, path)) for path in ("", "/diary"))
    alice.revoke(one)
    assert "revoked" in refusal(alice, one)
    assert get(alice, other, "/diary/today").body == b"mine"
    world.now += DAY
    assert get(alice, other, "/diary/today").status == (
        404 if other.startswith("E") else 403
    )  # a Biscuit's check


def test_a_groups_member_issues_tokens_while_it_is_one(world, issue):
    alice, bob, eve = world.owner(FILES), world.node("bob"), world.node("eve")
    group = create(alice, "team")
    add(alice, "team", bob)
    alice.grant("notes", group)
    token = issue(bob, alice, resource(alice, group))
    assert get(alice, token, "/").status == 200
    assert "holds no grant" in refusal(alice, issue(eve, alice, resource(alice, group)))
    remove(alice, "team", bob)
    assert "does not admit" in refusal(alice, token)


def test_a_gateway_whose_own_grant_has_ended_serves_nothing(world, issue):
    alice, bob = world.pair(FILES)
    token = issue(alice, bob, resource(bob, alice))
    alice.revoke(bob)
    meet(bob, alice)
    refusal(bob, token)


def test_in_a_sealed_space_only_the_gateways_own_tokens_count(sealed_world, issue):
    alice, bob = sealed_world.pair(FILES)
    mirror = sealed_world.mirror(alice)
    meet(alice, mirror)
    assert get(bob, issue(bob, bob, resource(bob, bob, "/recipes")), "/recipes/bread.txt").body == b"flour"
    for issuer, gateway in [(mirror, alice), (bob, alice), (mirror, mirror), (alice, mirror)]:
        assert "holds no grant" in refusal(gateway, issue(issuer, gateway, resource(gateway, issuer)))


def test_no_altered_token_is_taken(world, issue):
    alice = world.owner(FILES)
    token = issue(alice, alice, resource(alice, alice)).rstrip("=")
    for at in range(0, len(token), 3):
        refusal(alice, token[:at] + "AB"[token[at] == "A"] + token[at + 1 :])
    refusal(alice, token[:-2])
    assert "too long" in refusal(alice, token * 100)


def test_links_appear_in_grants_and_the_log_and_each_can_be_revoked(world):
    alice = world.owner(FILES)
    one, other = link(alice, "notes/recipes"), link(alice, "notes/recipes", 2 * DAY)
    _, first, second = alice.grants()
    assert (first.kind, first.path, first.state, first.expires) == (
        "link",
        "recipes",
        "live",
        "2027-01-16T08:00:00Z",
    )
    get(alice, one, "/recipes/bread.txt")
    alice.revoke(first.receiver)
    alice.restart()
    assert "the link was revoked" in refusal(alice, one)
    assert get(alice, other, "/recipes/").status == 200
    events = {(event.event, event.link, event.path or event.reason) for event in alice.log("notes")}
    assert {
        ("sent", first.receiver, "recipes/bread.txt"),
        ("refused", first.receiver, "the link was revoked"),
    } <= events
    world.now += 2 * DAY
    assert "expired" in refusal(alice, other)
    assert second.receiver != first.receiver
    home = b"".join(file.read_bytes() for file in alice.home.iterdir() if file.is_file())
    assert not any(token[-40:].encode() in home for token in (one, other))


def test_link_says_what_is_wrong(world):
    alice = world.owner(FILES)
    with pytest.raises(UserError, match="no gateway yet"):
        links.link(alice.device, "notes", None)
    with pytest.raises(UserError, match="no file or directory"):
        link(alice, "notes/recipe")
    with pytest.raises(UserError, match="no current grant"):
        link(world.member("bob", alice, "notes/recipes"), "notes")
    with pytest.raises(UserError, match="made no link-"):
        alice.revoke("link-" + "a" * 16)
    with pytest.raises(UserError, match="did:key"):
        links.link(alice.device, "notes", None, "ucan", "did:web:example.org")
