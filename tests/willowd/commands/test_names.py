"""Names and short ids, as commands print them and take them back."""

import pytest

from tests.support.groups import add, create, hand_over, set_rule
from tests.support.world import meet
from willowd.commands import contacts
from willowd.commands.parties import about_match, find_group, find_party, party_text
from willowd.errors import UserError
from willowd.formats import ids


@pytest.fixture
def people(world):
    alice, bob, eve = world.owner(), world.node("bob"), world.node("eve")
    contacts.keep(alice.device, bob.key.public, "bob@bob-laptop")
    return alice, bob, eve


def test_the_words_of_one_name_find_it_and_the_match_is_reported(people):
    alice, bob, _ = people
    for typed in ("bob", "Bob", "BOB@bob-laptop"):
        assert find_party(alice.device, typed) == bob.key.public
        assert "for bob@bob-laptop" in about_match(alice.device, typed, bob.key.public)[0]
    assert about_match(alice.device, "bob@bob-laptop", bob.key.public) == []
    for typed in ("bo", "bobb", "@", ""):
        with pytest.raises(UserError, match="choose one of: bob@bob-laptop"):
            find_party(alice.device, typed)
    assert "'bob@bob-laptop'" in contacts.forget(alice.device, "Bob").hints[0]


@pytest.mark.parametrize("wish", ["bob", "BOB", "bob@evil", "bob@bob-laptop", "bob_"])
def test_a_peer_cannot_take_over_a_word_that_means_another(people, wish):
    alice, bob, eve = people
    name = contacts.keep(alice.device, eve.key.public, wish)
    with pytest.raises(UserError, match="fits more than one") as refusal:
        alice.grant("notes", "bob")
    assert name in str(refusal.value)
    assert find_party(alice.device, "bob@bob-laptop") == bob.key.public
    assert find_party(alice.device, "bob", among=[bob.key.public]) == bob.key.public


def test_an_exact_name_wins_and_the_others_that_fit_are_named(people):
    alice, bob, eve = people
    contacts.contact(alice.device, "bob", eve.id)
    assert find_party(alice.device, "bob", among=[bob.key.public]) == eve.key.public
    assert "not for bob@bob-laptop" in about_match(alice.device, "bob", eve.key.public)[0]


def test_what_a_message_calls_a_party_is_taken_back(people):
    alice, _, eve = people
    alice.grant("notes", eve)
    texts = [party_text(alice.device, node.key.public) for node in people]
    assert texts == ["this device", "bob@bob-laptop", eve.id[:16]]
    assert [find_party(alice.device, text) for text in texts] == [node.key.public for node in people]
    with pytest.raises(UserError, match="neither an id"):
        find_party(alice.device, eve.id[:15])


@pytest.mark.parametrize("ending", ["", "@host"])
def test_a_peer_cannot_pass_for_a_short_id_by_its_name(world, people, ending):
    alice, _, eve = people
    short = ids.short(world.node("carol").id)
    contacts.keep(alice.device, eve.key.public, short + ending)
    with pytest.raises(UserError, match="neither an id"):
        alice.grant("notes", short)


def test_a_short_id_that_two_devices_share_is_refused(people, monkeypatch):
    alice, bob, eve = people
    alice.grant("notes", eve)
    monkeypatch.setattr(ids, "short", lambda id_text: bob.id[:16] if id_text == eve.id else id_text[:16])
    with pytest.raises(UserError, match="fits more than one") as refusal:
        alice.grant("notes", bob.id[:16])
    assert bob.id in str(refusal.value) and eve.id in str(refusal.value)


def test_a_short_id_gives_no_access_to_a_device_that_only_tried_to_connect(people):
    alice, _, eve = people
    create(alice, "team")
    hand_over(alice, "team", eve)
    eve.join(alice.grant("notes", "team"))
    meet(eve, alice)
    assert eve.id in {event.peer for event in alice.log()}
    for give in (lambda who: alice.grant("notes", who), lambda who: add(alice, "team", who)):
        with pytest.raises(UserError, match="only tried to connect"):
            give(ids.short(eve.id))
    contacts.contact(alice.device, "unknown", ids.short(eve.id))
    assert find_party(alice.device, "unknown") == eve.key.public


def test_a_group_is_found_by_a_word_or_a_short_id_and_reports_loose_members(people):
    alice, _, _ = people
    group = create(alice, "Family-2026")
    assert {ids.to_text(find_group(alice.device, text)) for text in ("family", ids.short(group))} == {group}
    assert "took 'bob'" in " ".join(add(alice, "family", "bob").hints)
    assert "took 'Bob'" in " ".join(set_rule(alice, "family", "sign", "Bob").hints)
    create(alice, "family-friends")
    with pytest.raises(UserError, match="one of: Family-2026, family-friends"):
        find_group(alice.device, "family")


def test_a_word_from_the_middle_of_a_name_gives_no_access(world):
    alice, eve = world.owner(), world.node("eve")
    contacts.contact(alice.device, "eve@carol-pc", eve.id)
    with pytest.raises(UserError, match="choose one of: eve@carol-pc"):
        alice.grant("notes", "carol")
