import random
from collections import Counter

from capabilities.keys import SecretKey
from protocol.messages import Chunk
from store import audit
from store.audit import Charge, Event, Kind, Pool
from tests.support.rogue import Rogue
from tests.support.world import DAY, meet
from willowd.commands import groups, spaces
from willowd.formats.tickets import parse_ticket

FILES = {"recipes/soup": "leeks", "recipes/empty": "", "diary": "secret"}


def seen(node, space=None):
    return {(event.event, event.peer, event.path or event.reason) for event in node.log(space)}


def test_the_log_says_who_connected_and_which_paths_went_to_whom(world):
    alice = world.owner(FILES)
    spaces.create(alice.device, "other", None)
    bob = world.member("bob", alice, "notes/recipes")
    meet(bob, alice)
    alice.write("recipes/later", "pushed")
    meet(bob, alice)
    alice.restart()
    listed = {("listed", bob.id, f"recipes{name}") for name in ("", "/soup", "/empty", "/later")}
    sent = {("sent", bob.id, f"recipes/{name}") for name in ("soup", "later")}
    assert seen(alice) == seen(alice, "notes") == {("connected", bob.id, None), *listed, *sent}
    assert seen(alice, "other") == set()
    assert alice.log()[-1].space == "notes" and max(event.count for event in alice.log()) == 2


def test_refusals_are_logged_with_their_reason(world):
    alice = world.owner(FILES)
    revoked, expired = world.member("revoked", alice), world.member("expired", alice, lifetime=DAY)
    rude, stranger, outsider = (
        world.member("rude", alice),
        world.owner(name="stranger"),
        world.node("outsider"),
    )
    outsider.join(alice.grant("notes", groups.create(stranger.device, "g").result))
    alice.revoke(revoked)
    world.now += 2 * DAY
    expired.skew = -2 * DAY
    for node in (revoked, expired, stranger, outsider):
        meet(node, alice)
    Rogue(alice).enter(rude.key, rude.space.grants[0]).say(Chunk(b"x"))
    assert {(peer, reason) for event, peer, reason in seen(alice) if event == "refused"} == {
        (revoked.id, "the grant was revoked"),
        (expired.id, "the grant has expired"),
        (outsider.id, "the grant is for a group that does not admit the device"),
        (rude.id, "a chunk came unasked"),
        (None, "no space in common"),
    }


def test_strangers_cannot_flush_the_log(world, monkeypatch):
    monkeypatch.setattr(audit, "ROOM", dict.fromkeys(Pool, 4000))
    alice, bob = world.pair(FILES)
    alice.revoke(bob)
    meet(bob, alice)
    before = seen(alice)
    groups.create(alice.device, "g")
    seen_ticket = parse_ticket(alice.grant("notes", "g")).grant
    for number in range(40):
        Rogue(alice).enter(SecretKey(bytes([number]) * 32), seen_ticket)
        world.now += DAY
        Rogue(alice).say(Chunk(b"x"))
    assert before < seen(alice)
    assert len(alice.log()) <= len(before) + 4000 // 240


def test_the_log_is_bounded_and_a_flood_pushes_out_its_own_source_first(tmp_path, monkeypatch):
    monkeypatch.setitem(audit.ROOM, Pool.PATHS, 2**18)
    log = audit.AuditLog(tmp_path / "log.db")

    def send(peer, numbers):
        events = (Event(Kind.SENT, peer, "host", b"space", (b"%500d" % n,), None, None, n) for n in numbers)
        log.record([Charge(event, Pool.PATHS, peer) for event in events])

    send(b"quiet", range(10))
    for start in range(10, 10_000, 100):
        send(b"loud", range(start, start + 100))
    times = [event.time for event in log.events(None)]
    log.close()
    assert times[:10] == list(range(10)) and times[10:] == list(range(times[10], 10_010))
    assert (tmp_path / "log.db").stat().st_size < 2**19


def test_a_flood_from_many_sources_leaves_the_latest_events(tmp_path):
    log = audit.AuditLog(tmp_path / "log.db")
    for number in range(1300):
        event = Event(Kind.REFUSED, None, f"host {number}", None, None, "a reason", None, number)
        log.record([Charge(event, Pool.STRANGERS, event.host.encode())])
    times = [event.time for event in log.events(None)]
    log.close()
    assert 700 < len(times) < 1100 and times == list(range(times[0], 1300))


def test_a_damaged_log_is_set_aside_and_stops_no_sync(world):
    alice, bob = world.pair(FILES)
    alice.close()
    (alice.home / "log.db").write_bytes(b"junk" * 1000)
    alice.open()
    alice.write("new", "text")
    meet(alice, bob)
    assert ("sent", bob.id, "new") in seen(alice) and (alice.home / "log.damaged").exists()


def test_paths_that_are_logged_together_are_counted_one_by_one_in_few_rows(tmp_path):
    log, chance, expected = audit.AuditLog(tmp_path / "log.db"), random.Random(0), Counter()
    for time in range(1, 60):
        paths = [(b"d", b"%d" % chance.randrange(1000)) for _ in range(chance.choice([1, 200]))]
        log.record(
            [
                Charge(
                    Event(Kind.SENT, b"peer", "host", b"space", None, None, None, time),
                    Pool.PATHS,
                    b"",
                    paths,
                )
            ]
        )
        expected.update(paths)
    events = list(log.events(None))
    assert sorted((event.path, event.count) for event in events) == sorted(expected.items())
    assert list(log.events(None, limit=5)) == events[-5:]
    assert [event.path for event in log.events(None, below=(b"d", b"7"))] == [(b"d", b"7")]
    log.close()
    assert (tmp_path / "log.db").stat().st_size < 64 * 1024
