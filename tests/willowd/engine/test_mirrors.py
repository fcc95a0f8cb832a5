"""A mirror carries a sealed space without reading it."""

import pytest
from msgspec.structs import replace

from capabilities.areas import Area
from capabilities.keys import digest
from capabilities.sealing import CHUNK_OVERHEAD
from protocol.errors import PeerError
from protocol.messages import Chunk, Codec, Enclosed, Entries
from protocol.session import Session
from store.model.content import REF, chunk
from store.model.sealed import make_manifest
from tests.support.rogue import Rogue
from tests.support.world import Meeting, meet, noise, tree
from willowd.commands import spaces
from willowd.errors import UserError

MIB = 2**20
FILES = {"tax-returns/salary-slip.txt": "the salary is 5000 a month", "holiday-video.mov": noise(3 * MIB)}


@pytest.fixture
def world(sealed_world):
    return sealed_world


def stored(mirror):
    return sum(file.stat().st_size for file in (mirror.home / "spool").iterdir())


def held_by(mirror):
    return list(mirror.store.entries.within(mirror.space.namespace, Area()))


def test_alice_goes_offline_and_bob_who_never_met_her_gets_it_all(world):
    alice = world.owner(FILES)
    mirror = world.mirror(alice)
    meet(alice, mirror)
    bob = world.member("bob", alice, write=True)
    bob.write("reply", "thanks")
    meet(bob, mirror)
    meet(alice, mirror)
    assert tree(bob.folder) == tree(alice.folder)
    assert set(bob.files()) == {*FILES, "reply"}
    assert (mirror.problems(), [grant.kind for grant in alice.grants()]) == (
        {},
        ["device", "mirror", "device"],
    )


def test_no_name_or_content_is_in_a_mirrors_home_or_in_anything_it_is_sent(world, monkeypatch):
    alice = world.owner(FILES)
    (alice.folder / "shortcut").symlink_to("link-target")
    mirror, bob = world.mirror(alice), world.member("bob", alice, "notes/tax-returns", write=True)
    said, decode = [], Codec.decode

    def listen(codec, body):
        message = decode(codec, body)
        said.append(message.data if isinstance(message, Chunk) else bytes(body))
        return message

    monkeypatch.setattr(Codec, "decode", listen)
    bob.write("bobs-answer.txt", "bob's private words")
    alice.revoke(world.member("eve", alice, "notes/tax-returns"))
    for node in (alice, bob, alice):
        meet(node, mirror)
    assert alice.cat("notes/tax-returns/bobs-answer.txt") == b"bob's private words"
    video, holding = FILES["holiday-video.mov"], alice.space.keyring.holdings[0]
    words = b"tax-returns salary holiday-video shortcut link-target bobs-answer private".split()
    secrets = [*words, video[:32], video[MIB : MIB + 32], holding.name_key, *holding.epoch_keys.values()]
    secrets += [digest(data) for data in (video, video[: 2**18], b"the salary is 5000 a month")]
    secrets += [entry.opened.secret for entry in held_by(alice)]
    home = b"".join(file.read_bytes() for file in mirror.home.rglob("*") if file.is_file())
    assert min(len(home), sum(map(len, said))) > 3 * MIB
    for haystack in (home, b"".join(said), repr((mirror.status(), mirror.log(), mirror.grants())).encode()):
        assert [secret for secret in secrets if secret in haystack] == []


def test_equal_files_share_neither_a_hash_nor_a_pattern_of_lengths(world):
    data = noise(MIB)
    alice = world.owner({"one": data, "other": data})
    mirror = world.mirror(alice)
    meet(alice, mirror)
    lists = [*(entry.record.content.refs for entry in held_by(mirror)), chunk(data).leaves]
    hashes = [found for refs in lists for found, _ in REF.iter_unpack(refs)]
    lengths = [
        length - CHUNK_OVERHEAD * (refs is not lists[-1])
        for refs in lists
        for _, length in REF.iter_unpack(refs)
    ]
    assert len(set(hashes)) == len(hashes) > 24
    assert len(set(lengths)) >= len(lengths) - 1


def test_a_mirror_cannot_confirm_a_guess_by_asking_for_a_hash_in_clear(world):
    data = noise(10 * MIB)
    alice = world.owner({"large": data})
    mirror, [entry] = world.mirror(alice), alice.entries_at("large")
    rogue, guess = (
        Rogue(alice).enter(mirror.key, mirror.space.grants[0]),
        make_manifest(data, entry.namespace),
    )
    assert rogue.fetch(entry.id, entry.sent_content.refs[:32])
    assert [rogue.fetch(entry.id, found) for found in (next(iter(guess.lists)), guess.leaves[:32])] == [
        None,
        None,
    ]


def test_a_mirror_serves_only_a_holders_own_area_and_honours_revocations(world):
    alice = world.owner(FILES)
    mirror, bob = world.mirror(alice), world.member("bob", alice, "notes/tax-returns")
    meet(alice, mirror)
    [grant], [video] = bob.space.grants, alice.entries_at("holiday-video.mov")
    rogue = Rogue(mirror).enter(bob.key, grant)
    rogue.list(grant.namespace, grant.area)
    assert (len(rogue.entries), rogue.fetch(video.id, video.sent_content.refs[:32])) == (2, None)
    assert Rogue(mirror).enter(world.node("thief").key, grant).sync_messages == []
    alice.revoke(bob)
    meet(alice, mirror)
    meet(bob, mirror)
    assert bob.files() == {}


def test_a_mirror_keeps_only_what_is_current_and_a_small_edit_sends_little(world):
    data = noise(8 * MIB)
    alice, bob = world.pair({"large": data, "gone": noise(MIB, 1)})
    mirror = world.mirror(alice)
    meet(alice, mirror)
    bob.write("large", b"inserted" + data)
    (bob.folder / "gone").unlink()
    assert meet(bob, mirror).sent[bob] < 400_000
    assert 8 * MIB < stored(mirror) < 8.1 * MIB
    meet(alice, mirror)
    assert tree(alice.folder) == tree(bob.folder)


def test_a_mirror_keeps_both_sides_of_a_conflict(world):
    alice, bob = world.pair({"a": "old"})
    mirror, carol = world.mirror(alice), world.member("carol", alice)
    for node in (alice, bob):
        node.write("a", node.name)
        meet(node, mirror)
    meet(carol, mirror)
    assert sorted(carol.files().values()) == ["alice", "bob"]


def test_a_mirror_keeps_to_its_quota_and_takes_the_rest_when_there_is_room(world):
    alice = world.owner({name: noise(MIB, name) for name in "abcd"})
    mirror = world.mirror(alice)
    mirror.set('mirror_quota = "2.5 MiB"')
    assert not meet(alice, mirror).exchanges[0].whole
    assert 2 * MIB < stored(mirror) < mirror.status().spaces[0].mirror.bytes_held <= 2.5 * MIB
    assert "no room for 2 files" in mirror.problems()[""]
    for name in "abc":
        (alice.folder / name).unlink()
    alice.write("d", noise(2 * MIB))
    assert meet(alice, mirror).exchanges[0].whole
    alice.write("d", noise(2 * MIB, 1))  # both versions do not fit at once
    alice.write("e", noise(3 * MIB, 2))
    meet(alice, mirror)
    assert 2 * MIB < stored(mirror) < 2.5 * MIB
    (mirror.home / "settings.toml").write_text('mirror_quota = "6 MiB"')
    mirror.device.reload_settings()
    meet(alice, mirror)
    assert (stored(mirror) > 5 * MIB, mirror.problems()) == (True, {})


def test_records_count_towards_the_quota(world):
    alice = world.owner({f"empty-{number}": "" for number in range(100)})
    mirror = world.mirror(alice)
    mirror.set('mirror_quota = "50 KiB"')
    meeting = Meeting(alice, mirror).run()
    assert 0 < len(held_by(mirror)) < 50
    assert "no room for new files" in mirror.problems()[""]
    mirror.store.quota.limit = MIB
    meeting.run().close()
    assert len(held_by(mirror)) == 100


def tampering(monkeypatch, mirror, change):
    """Has the mirror's end of each meeting say `change(message)` in place of each message."""
    send = Session.send
    monkeypatch.setattr(
        Session,
        "send",
        lambda self, message: send(self, change(message) if self._key is mirror.key else message),
    )


def altered(message):
    def flipped(data):
        return data[:-1] + bytes([data[-1] ^ 1])

    if isinstance(message, Enclosed):
        return replace(message, chunks=tuple(map(flipped, message.chunks)))
    return Chunk(flipped(message.data)) if isinstance(message, Chunk) else message


def swapped(message, field):
    if not isinstance(message, Entries):
        return message
    others = [getattr(item, field) for item in message.items[::-1]]
    items = (replace(item, **{field: other}) for item, other in zip(message.items, others, strict=True))
    return replace(message, items=tuple(items))


@pytest.mark.parametrize(
    "change",
    [
        altered,
        lambda message: swapped(message, "payload"),
        lambda message: swapped(message, "entry"),
    ],
    ids=["alters a chunk", "swaps records", "swaps paths"],
)
def test_a_mirror_that_alters_or_swaps_is_noticed(world, monkeypatch, change):
    alice = world.owner({"a": "one", "b": "two"})
    mirror, bob = world.mirror(alice), world.member("bob", alice)
    meet(alice, mirror)
    tampering(monkeypatch, mirror, change)
    with pytest.raises(PeerError, match="does not match"):
        meet(bob, mirror)
    assert bob.files() == {}


def test_a_mirror_that_replays_its_past_undoes_nothing(world):
    alice, bob = world.pair({"edited": "old", "deleted": "old"})
    mirror = world.mirror(alice)
    meet(alice, mirror)
    go_back, old = mirror.back_up(mirror.home), [entry.signed for entry in held_by(mirror)]
    alice.write("edited", "new")
    (alice.folder / "deleted").unlink()
    meet(alice, mirror)
    meet(bob, mirror)
    go_back()
    Rogue(bob).enter(mirror.key, mirror.space.grants[0]).push(*old)
    meet(bob, mirror)
    assert bob.files() == {"edited": "new"}


def test_a_mirror_is_told_what_it_cannot_do(world):
    alice = world.owner({"a": "text"})
    mirror, other, bob = world.mirror(alice), world.node("other"), world.member("bob", alice)
    refusals = {
        "only mirrors": lambda: mirror.ls(),
        "no key to notes": lambda: mirror.grant("notes", other),
        "both a mirror and a member": lambda: mirror.join(bob.grant("notes", mirror)),
        "join without a directory": lambda: other.join(
            alice.grant("notes", other, mirror=True), other.folder
        ),
        "not both": lambda: alice.grant("notes", other, mirror=True, write=True),
        "has been given": lambda: alice.grant("notes/a", bob, mirror=True),
        "is a mirror": lambda: alice.grant("notes/a", mirror),
    }
    for text, attempt in refusals.items():
        with pytest.raises(UserError, match=text):
            attempt()
    spaces.create(alice.device, "plain", None)
    with pytest.raises(UserError, match="not sealed"):
        alice.grant("plain", other, mirror=True)


def test_a_mirror_can_hand_over_to_another(world):
    alice = world.owner(FILES)
    first, bob = world.mirror(alice), world.member("bob", alice)
    second = world.mirror(first, "second")
    for pair in ((alice, first), (first, second), (second, bob)):
        meet(*pair)
    assert tree(bob.folder) == tree(alice.folder)


def test_many_writers_take_a_full_mirror_no_further_than_its_margin(world):
    files = {f"{number}": "" for number in range(38)}
    alice = world.owner(files)
    mirror = world.mirror(alice)
    mirror.set('mirror_quota = "50 KiB"')
    for name in ("bob", "carol"):
        meet(alice, writer := world.member(name, alice, write=True))
        meet(alice, mirror)
        writer.write_all(dict.fromkeys(files, name))
        meet(writer, mirror)
    assert 50 * 1024 < mirror.store.quota.used() <= 55 * 1024


def test_a_mirror_that_loses_its_index_keeps_nothing_twice(world):
    alice = world.owner({"a": noise(MIB)})
    meet(alice, mirror := world.mirror(alice))
    mirror.lose_index()
    mirror.device.engine.sweep()
    meet(alice, mirror)
    assert MIB < stored(mirror) < 1.1 * MIB
