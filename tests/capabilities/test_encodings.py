from contextlib import suppress
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from capabilities import cbor
from capabilities.areas import Area, decode_area, encode_area
from capabilities.encoding import MAX_NUMBER, compact
from capabilities.entries import Entry, decode_entry
from capabilities.errors import Malformed
from capabilities.meadowcap import decode_capability
from capabilities.paths import decode_path, encode_path, is_prefix, key_range, path_key, path_of_key
from capabilities.timestamps import from_unix_ns, to_unix_ns

components = st.lists(st.sampled_from(b"\x00\x01\x02a\xff"), max_size=3).map(bytes)
paths = st.lists(components, max_size=3).map(tuple)
numbers = st.integers(0, MAX_NUMBER)
keys = st.sampled_from([b"a" * 32, b"b" * 32])
entries = st.builds(Entry, keys, keys, paths, numbers, numbers, keys)


@st.composite
def areas(draw):
    start = draw(st.integers(0, 4))
    path = tuple(draw(st.lists(st.sampled_from([b"a", b"b"]), max_size=2)))
    return Area(draw(st.none() | keys), path, start, draw(st.none() | st.integers(start + 1, 6)))


def members(area):
    everywhere = [(), *[(a,) for a in (b"a", b"b")], *[(a, b) for a in (b"a", b"b") for b in (b"a", b"b")]]
    subspaces = [b"a" * 32, b"b" * 32]
    return {(s, p, t) for s in subspaces for p in everywhere for t in range(8) if area.includes(s, p, t)}


@pytest.mark.parametrize(
    ("number", "bits", "expected"),
    [
        (11, 4, (11, b"")),
        (12, 4, (12, b"\x0c")),
        (256, 4, (13, b"\x01\x00")),
        (0, 2, (0, b"\x00")),
        (251, 8, (251, b"")),
        (65536, 8, (254, b"\x00\x01\x00\x00")),
        (2**32, 6, (63, b"\x00\x00\x00\x01\x00\x00\x00\x00")),
    ],
)
def test_numbers_take_their_shortest_form(number, bits, expected):
    assert compact(number, bits) == expected


@given(entries)
def test_an_entry_decodes_whole_and_only_whole(entry):
    encoded = entry.encode()
    assert decode_entry(encoded) == entry
    for damaged in [encoded + b"\x00", *(encoded[:length] for length in range(len(encoded)))]:
        with pytest.raises(Malformed):
            decode_entry(damaged)


@pytest.mark.parametrize("encoded", ["c10161", "1c0161", "10", "1202", "22fc016162", "d11001" + "00" * 4097])
def test_paths_that_are_long_winded_inconsistent_or_too_long_are_refused(encoded):
    with pytest.raises(Malformed):
        decode_path(bytes.fromhex(encoded))


def test_path_limits_hold_for_an_area_and_its_outer_area_together():
    outer = Area(path=(b"a" * 4000,))
    assert decode_area(b"\x60\x00" + encode_path((b"b" * 96,)), outer).path[1] == b"b" * 96
    with pytest.raises(Malformed):
        decode_area(b"\x60\x00" + encode_path((b"b" * 97,)), outer)


def test_a_time_halfway_through_the_outer_area_is_given_from_its_end():
    outer = Area(start=0, end=100)
    assert encode_area(Area(start=49, end=50), outer) == bytes([0b0010_0000, 49, 50, 0])
    assert encode_area(Area(start=50, end=100), outer) == bytes([0b0000_0000, 50, 0, 0])
    with pytest.raises(Malformed):
        decode_area(bytes([0b0010_0000, 50, 0, 0]), outer)


@pytest.mark.parametrize("encoded", ["300a0a00", "300a0500", "600000", "3000c800", "00c80000"])
def test_an_area_that_is_empty_or_leaves_its_outer_area_is_refused(encoded):
    with pytest.raises(Malformed):
        decode_area(bytes.fromhex(encoded), Area(start=0, end=100))


@given(areas(), areas())
def test_containment_and_intersection_agree_with_sets_of_entries(one, other):
    both = one.intersection(other)
    assert (members(both) if both else set()) == members(one) & members(other)
    assert one.contains(other) == (members(other) <= members(one))
    if both:
        assert decode_area(encode_area(both, one), one) == both


@given(paths, paths)
def test_keys_sort_as_paths_do_and_keep_prefixes_together(one, other):
    lower, upper = key_range(one)
    assert path_of_key(path_key(one)) == one
    assert (path_key(one) < path_key(other)) == (one < other)
    assert (lower <= path_key(other) < upper) == is_prefix(one, other)


@given(st.binary(max_size=200))
def test_any_bytes_either_round_trip_or_are_malformed(data):
    for decode, encode in [
        (decode_path, encode_path),
        (decode_area, encode_area),
        (decode_entry, Entry.encode),
        (decode_capability, lambda capability: capability.encoded),
    ]:
        with suppress(Malformed):
            assert encode(decode(data)) == data


def test_timestamps_count_tai_from_j2000():
    unix = int(datetime(2020, 1, 1, 12, tzinfo=UTC).timestamp()) * 10**9
    # 7305 days later by the calendar; TT is 32.184 s ahead of TAI, and TAI 37 s ahead of UTC.
    assert from_unix_ns(unix) == 7305 * 86400 * 10**6 + 69_184_000
    assert to_unix_ns(from_unix_ns(unix)) == unix


class Pair(cbor.Shape, frozen=True):
    number: cbor.Natural
    data: bytes


@pytest.mark.parametrize(
    "encoded",
    [
        pytest.param("8201416100", id="trailing bytes"),
        pytest.param("8301416100", id="a further field"),
        pytest.param("8218014161", id="a long-winded number"),
        pytest.param("82204161", id="a negative number"),
        pytest.param("82016161", id="text for bytes"),
        pytest.param("82c241014161", id="a bignum tag"),
        pytest.param("8201d8236161", id="a regex tag"),
        pytest.param("9f014161ff", id="an indefinite length"),
        pytest.param("81" * 300 + "00", id="deep nesting"),
        pytest.param("82015b7fffffffffffffff", id="an absurd length"),
    ],
)
def test_cbor_is_taken_in_one_form_only(encoded):
    decode = cbor.Decoder(Pair)
    assert decode(bytes.fromhex("82014161")) == Pair(1, b"a")
    with pytest.raises(Malformed):
        decode(bytes.fromhex(encoded))
