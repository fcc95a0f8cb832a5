"""Kept fingerprints against the definition, which is computed here from nothing but the ids."""

import os
import random
from contextlib import closing

import pytest
from blake3 import blake3

from capabilities import fingerprints
from capabilities.areas import Area
from capabilities.keys import SecretKey
from capabilities.meadowcap import Mode, new_owned_namespace, owned_root
from store.database import Database
from store.index import fingerprints as kept
from store.store import Store
from tests.support.rogue import authored

SPACE = new_owned_namespace(random.Random(0).randbytes)
KEYS = [SecretKey(bytes([n]) * 32) for n in (1, 2)]
WRITES = {key: owned_root(Mode.WRITE, SPACE, key.public) for key in KEYS}


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path, KEYS[0], int, os.urandom)) as store, store.index.transaction():
        yield store


def entry(path, timestamp=1, key=KEYS[0]):
    return authored(key, WRITES[key], path, timestamp)


def by_definition(ids, bits):
    nodes = [(each, 256 - int.from_bytes(each).bit_length()) for each in ids]
    for level in (1, 2, 3):
        parents, hashes = [], b""
        for number, (node, zeros) in enumerate(nodes, 1):
            hashes += node
            if zeros >= bits * level or number == len(nodes):
                parents.append((blake3(hashes).digest(), zeros))
                hashes = b""
        nodes = parents
    return blake3(b"".join(node for node, _ in nodes)).digest()


@pytest.mark.parametrize("seed", range(4))
def test_a_fingerprint_follows_from_the_entries_in_its_range_after_any_changes(store, monkeypatch, seed):
    bits, chance, entries = 1 + seed % 2, random.Random(seed), store.entries
    monkeypatch.setattr(fingerprints, "_BITS", bits)  # A small space then has nodes of every level.
    monkeypatch.setattr(kept, "_STEPS", 50)
    monkeypatch.setattr(kept, "_ROWS", 3)

    def new(timestamp):
        path = chance.choice([b"a", b"b", b"b\0"]), b"%d" % chance.randrange(80)
        return entry(path[: chance.choice([1, 2, 2, 2, 2])], timestamp, chance.choice(KEYS))

    entries.insert_all([new(chance.randrange(1, 4)) for _ in range(300)])
    for step in range(80):
        some = chance.choice(list(entries.within(SPACE.public, Area())))
        chance.choice(
            [
                lambda step=step: entries.insert(new(step)),
                lambda some=some: entries.remove(some),
                lambda some=some: entries.set_aside(some),
                lambda some=some: store.index.run(
                    "UPDATE entries SET doubted = 1 - doubted WHERE seq = ?", some.seq
                ),
            ]
        )()
        narrow = Area(
            chance.choice([None, None, None, KEYS[1].public]),
            chance.choice([(), (b"b",)]),
            *chance.choice([(0, None), (2, None), (0, 40)]),
        )
        everything = list(entries.within(SPACE.public, Area()))
        bounds = sorted(e.position[: chance.randrange(3, 46)] for e in chance.sample(everything, 2))
        for area, (lower, upper), limit in (
            (Area(), (b"", b"\xff"), None),
            (narrow, bounds, chance.randrange(1, 200)),
        ):
            inside = [
                e
                for e in everything
                if e.is_covered_by(area) and lower <= e.position < upper and not e.quarantined
            ]
            first, rest = inside[:limit], inside[limit or len(inside) :]
            found = store.fingerprints.summarise(SPACE.public, area, lower, upper, limit)
            assert (found.count, found.fingerprint) == (
                len(first),
                by_definition([e.id for e in first], bits),
            )
            assert found.following == (rest[0].position if rest else None)
    assert store.index.value("SELECT count(DISTINCT level) FROM fingerprints") >= 4 - bits


def test_after_one_change_a_fingerprint_reads_a_small_part_of_the_entries(store, monkeypatch):
    store.entries.insert_all([entry((b"%04d" % number,)) for number in range(4000)])
    store.fingerprints.refresh(SPACE.public)
    store.entries.insert(entry((b"2000",), 2))
    read, page = [], Database.page
    monkeypatch.setattr(Database, "page", lambda *a: (found := page(*a), read.extend(found[0]))[0])
    assert store.fingerprints.summarise(SPACE.public, Area(), b"", b"\xff").count == 4000
    assert 0 < len(read) < 600


def test_a_node_is_not_kept_if_its_entries_changed_while_it_was_computed(store, monkeypatch):
    monkeypatch.setattr(fingerprints, "_BITS", 2)
    monkeypatch.setattr(kept, "_STEPS", 7)
    store.entries.insert_all([entry((b"%03d" % number,)) for number in range(300)])
    exclusive, turns = store.index.exclusive, iter(range(10**6))

    def change_first():
        store.entries.insert(entry((b"%03d+" % max(0, 7 * next(turns) - 3),)))
        return exclusive()

    with monkeypatch.context() as patch:
        patch.setattr(store.index, "exclusive", change_first)
        store.fingerprints.refresh(SPACE.public)
    ids = [each.id for each in store.entries.within(SPACE.public, Area())]
    assert store.fingerprints.summarise(SPACE.public, Area(), b"", b"\xff").fingerprint == by_definition(
        ids, 2
    )


@pytest.mark.parametrize("area", [Area(), Area(KEYS[0].public), Area(start=5)])
def test_asking_again_writes_nothing(store, area):
    store.entries.insert_all([entry((b"%03d" % number,)) for number in range(300)])
    store.fingerprints.refresh(SPACE.public)
    revision = store.index.revision
    store.fingerprints.summarise(SPACE.public, area, b"", b"\xff")
    assert store.index.revision == revision
