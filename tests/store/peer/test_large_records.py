"""Records are held by their bytes, not by their number."""

import tracemalloc

import pytest

from capabilities import cbor
from capabilities.keys import SecretKey
from capabilities.tokens import sign_entry
from store.model.content import EMPTY
from store.model.records import MAX_RECORD, Record, record_path, stored_record
from tests.support.rogue import FILE, Rogue
from willowd.merging.meta import Kind, Meta, decode_meta

MIB = 2**20


def large(number):
    vector = tuple((device.to_bytes(32), 300 + number) for device in range(840))
    return cbor.encode(Record(vector, (), EMPTY, cbor.encode(FILE)))


def kept_by(work):
    """Returns how much memory is still in use while the result of the work is."""
    tracemalloc.start()
    try:
        result = work()
        return tracemalloc.get_traced_memory()[0], result
    finally:
        tracemalloc.stop()


def add(node, paths, payload):
    [grant] = node.space.grants
    entries = [sign_entry(node.key, grant.write, record_path(path), 1, payload) for path in paths]
    node.store.entries.insert_all(entries)


def test_a_paused_listing_holds_few_large_rows_and_misses_none(world):
    alice = world.owner()
    entries, before = alice.store.entries, alice.store.entries.last_seq()
    add(alice, [(b"%d" % number,) for number in range(60)], large(0))
    listing = entries.since(before)
    size, first = kept_by(lambda: next(listing))
    assert size < 10 * MAX_RECORD
    assert [entry.seq for entry in (first, *listing)] == list(range(before + 1, before + 61))


def test_the_cache_of_records_is_bounded_by_bytes():
    size, _ = kept_by(lambda: all(stored_record(large(number)) for number in range(150)))
    assert size < 13 * MIB


def test_the_cache_of_metadata_is_bounded_by_bytes():
    links = (cbor.encode(Meta(Kind.LINK, detail=b"%04d" % number * 1000)) for number in range(2000))
    size, _ = kept_by(lambda: all(decode_meta(link, EMPTY) for link in links))
    assert size < 6 * MIB


@pytest.mark.parametrize(
    ("count", "parent", "payload", "is_one_batch"),
    [
        (1000, (b"d",) * 5, cbor.encode(Record((), (), EMPTY, cbor.encode(FILE))), True),
        (10, (b"d",) * 2000, cbor.encode(Record((), (), EMPTY, cbor.encode(FILE))), False),
        (80, (), large(0), False),
    ],
    ids=["usual", "deep", "large"],
)
def test_large_records_and_deep_paths_are_settled_in_smaller_batches(
    world, count, parent, payload, is_one_batch
):
    alice = world.owner()
    add(alice, [(*parent, b"%d" % number) for number in range(count)], payload)
    batch = alice.store.entries.dirty_paths.oldest(1000)
    assert batch
    assert (len(batch) == count) == is_one_batch


def test_keys_below_one_grant_share_the_room_at_a_path_and_take_none_from_others(world):
    alice, bob = world.pair()
    [grant], rogue = bob.space.grants, Rogue(alice).enter(bob.key, bob.space.grants[0])

    def write(number, path, timestamp, payload):
        key = SecretKey(number.to_bytes(32))
        capability = grant.write.delegate(bob.key, grant.area, key.public)
        return sign_entry(key, capability, record_path((path,)), timestamp, payload).signed

    def authors(path):
        return {entry.subspace: entry.timestamp for entry in alice.store.entries.at(grant.namespace, (path,))}

    rogue.push(*(write(number, b"a", world.now, large(0)) for number in range(20)))
    assert 12 < len(authors(b"a")) < 17
    assert [path for path, _ in alice.store.notices.recent(grant.namespace)] == [(b"a",)]
    own = sign_entry(bob.key, grant.write, record_path((b"a",)), world.now, large(1)).signed
    rogue.push(own, write(0, b"a", world.now + 1, large(1)), write(19, b"b", world.now, large(0)))
    assert bob.key.public in authors(b"a")
    assert authors(b"a")[SecretKey(bytes(32)).public] == world.now + 1
    assert authors(b"b")
