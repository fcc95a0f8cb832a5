"""What `grants` and `log` show for a place, and in which order."""

from capabilities.timestamps import SECOND
from tests.support.world import meet
from willowd.cli.names import Names
from willowd.cli.overview import _event_line
from willowd.commands import overview


def test_grants_and_log_show_only_what_touches_a_place(world):
    alice = world.owner({"recipes/soup": "1", "recipes2/x": "2"})
    bob, carol = world.member("bob", alice, "notes/recipes"), world.member("carol", alice, "notes/recipes2")
    dave = world.member("dave", alice)
    for member in (bob, carol, dave):
        meet(member, alice)
    for place in ("notes/recipes", "notes/recipes/soup"):
        receivers = {grant.receiver for grant in overview.grants(alice.device, place)}
        assert receivers == {alice.id, bob.id, dave.id}
    events = alice.log("notes/recipes")
    assert {event.path for event in events} == {None, "recipes", "recipes/soup"}
    assert {event.peer for event in events if event.event == "connected"} == {bob.id, dave.id}
    assert overview.log(alice.device, "notes/recipes", limit=2) == events[-2:]


def test_a_repeated_event_keeps_its_place_and_its_first_time(world):
    alice, bob = world.pair({"a": "1"})
    world.now += 90 * SECOND
    meet(alice, bob)
    events = overview.log(alice.device, None, by_first_time=True)
    assert [events[0].event, events[-1].event, alice.log()[-1].event] == ["connected", "sent", "connected"]
    assert events[0].first_time == events[-1].time < events[0].time
    line = _event_line(events[0], Names(alice.id, {bob.id: "bob"}))
    assert "connected  bob at" in line and "(2 times, the last at" in line


def test_a_device_that_joins_with_a_code_is_not_logged_as_a_stranger(world):
    alice, bob, eve = world.owner(), world.node("bob"), world.owner(name="eve")
    meet(eve, alice)
    [refusal] = alice.log()
    overview.excuse_pairing(alice.device, "another host")
    assert alice.log() == [refusal]
    overview.excuse_pairing(alice.device, refusal.address)
    meet(eve, alice)
    assert alice.log() == []
    bob.join(alice.grant("notes", bob))
    meet(bob, alice)
    meet(eve, alice)
    assert [event.event for event in alice.log() if event.peer is None] == ["refused"]
