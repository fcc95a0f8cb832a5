import os
import pathlib
import random
import sqlite3
import tempfile
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from capabilities.areas import Area
from capabilities.errors import Malformed
from capabilities.keys import SecretKey
from capabilities.meadowcap import Mode, new_owned_namespace, owned_root
from capabilities.tokens import sign_entry
from store import database
from store.errors import NewerFormat
from store.store import Store
from tests.support.rogue import authored, record
from willowd.merging.meta import Kind, Meta

NAMESPACES = [new_owned_namespace(random.Random(seed).randbytes) for seed in (0, 1)]
KEYS = [SecretKey(bytes([n]) * 32) for n in (1, 2)]

paths = st.lists(st.sampled_from([b"a", b"ab", b"\x00", b"\xff"]), min_size=1, max_size=2).map(tuple)
times = st.sampled_from([0, 1, 2, 2**63, 2**64 - 1])


@st.composite
def entries(draw):
    key = draw(st.sampled_from(KEYS))
    capability = owned_root(Mode.WRITE, draw(st.sampled_from(NAMESPACES)), key.public)
    return authored(key, capability, draw(paths), draw(times), meta=Meta(Kind.FILE, draw(st.booleans())))


@st.composite
def areas(draw):
    start, end = draw(st.sampled_from([(0, None), (1, None), (1, 2), (0, 2**63), (2**63, 2**64 - 1)]))
    subspace = draw(st.sampled_from([None, *(key.public for key in KEYS)]))
    return Area(subspace, draw(paths)[: draw(st.integers(0, 2))], start, end)


def survivors(offered):
    """Willow's rule, word for word: an entry prunes every older one whose path it is a prefix of."""

    def prunes(new, old):
        return (
            (new.namespace, new.subspace) == (old.namespace, old.subspace)
            and old.path[: len(new.path)] == new.path
            and (new.timestamp, new.payload_digest, new.payload_length)
            > (old.timestamp, old.payload_digest, old.payload_length)
        )

    return {a for a in offered if not any(prunes(b.entry, a.entry) for b in offered)}


@given(st.lists(st.tuples(entries(), areas()), max_size=40))
def test_the_store_agrees_with_a_naive_model(operations):
    with (
        tempfile.TemporaryDirectory() as directory,
        closing(Store(pathlib.Path(directory), SecretKey(bytes(32)), int, os.urandom)) as store,
        store.index.transaction(),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(database, "PAGE", 3)
        offered = set()
        for authorised, area in operations:
            is_news = authorised not in offered and authorised in survivors(offered | {authorised})
            assert (store.entries.insert(authorised) is not None) == is_news
            offered.add(authorised)
            namespace = authorised.entry.namespace
            for asked in (area, Area()):
                expected = sorted(
                    (e.path, e.subspace, kept.id, kept.signed, e.position)
                    for kept in survivors(offered)
                    if (e := kept.entry).namespace == namespace
                    and asked.includes(e.subspace, e.path, e.timestamp)
                )
                assert [entry.signed for entry in store.entries.within(namespace, asked)] == [
                    x[3] for x in expected
                ]
                if expected:
                    between = store.entries.ids(namespace, asked, expected[0][4], expected[-1][4])
                    assert [entry_id for _, entry_id in between] == [x[2] for x in expected[:-1]]


@pytest.mark.parametrize("path", [(), (b"",), (b"a",), (b"a", b"b"), (b"a", b"", b""), (b"", b"a", b"")])
def test_no_path_of_another_shape_is_admitted(tmp_path, path):
    capability = owned_root(Mode.WRITE, NAMESPACES[0], KEYS[0].public)
    with (
        closing(Store(tmp_path, SecretKey(bytes(32)), int, os.urandom)) as store,
        pytest.raises(Malformed, match="not that of a record"),
    ):
        store.entries.insert(sign_entry(KEYS[0], capability, path, 1, record(KEYS[0], 1)))


@pytest.mark.parametrize("name", ["index.db", "spaces.db"])
def test_a_database_from_a_later_release_is_refused_untouched(tmp_path, name):
    Store(tmp_path, SecretKey(bytes(32)), int, os.urandom).close()
    with closing(sqlite3.connect(tmp_path / name)) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = (tmp_path / name).read_bytes()
    with pytest.raises(NewerFormat):
        Store(tmp_path, SecretKey(bytes(32)), int, os.urandom)
    assert (tmp_path / name).read_bytes() == before
