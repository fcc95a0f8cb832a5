import itertools
import os
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from capabilities.areas import Area
from capabilities.errors import Malformed, Unauthorised
from capabilities.grants import root_grant
from capabilities.key_news import FIRST_EPOCH, Epoch, KeyNews
from capabilities.keyring import GrantKeys, Keyring
from capabilities.keys import SecretKey
from capabilities.meadowcap import new_owned_namespace
from capabilities.sealing import FileKey, derive, narrow, open_names, pad, seal_names, unpad
from capabilities.signed_notices import UNSIGNED

SPACE = new_owned_namespace(random.Random(0).randbytes, sealed=True)
ALICE, BOB, EVE = (SecretKey(bytes([n]) * 32) for n in range(3))
ROOT = root_grant(SPACE, ALICE.public)
[OWNER] = Keyring(ALICE, [ROOT], KeyNews([]), SPACE.seed).holdings


def granted(path):
    grant = ROOT.pass_on(ALICE, Area(path=OWNER.seal_path(path)), BOB.public, write=True)
    return grant, OWNER.note_for(ALICE, grant.read, BOB.public, [], FIRST_EPOCH)


@given(st.lists(st.binary(min_size=1, max_size=40), max_size=5).map(tuple))
def test_a_sealed_path_opens_again_and_begins_with_its_parents(path):
    sealed = OWNER.seal_path(path)
    assert OWNER.open_path(sealed) == path
    assert sealed[:-1] == OWNER.seal_path(path[:-1])


def test_one_name_is_sealed_differently_in_each_directory_and_short_names_alike_in_length():
    one, other = OWNER.seal_path((b"a", b"x")), OWNER.seal_path((b"bbbbbbbbbb", b"x"))
    assert one[1] != other[1]
    assert len(one[0]) == len(other[0])


def test_a_subtrees_keys_open_that_subtree_and_neither_its_parent_nor_its_siblings():
    grant, note = granted((b"home", b"bob"))
    [holding] = Keyring(BOB, [grant], KeyNews([note]), None).holdings
    inside = (b"home", b"bob", b"diary")
    chunk = OWNER.file_key(FIRST_EPOCH, inside).seal_chunk(b"text")
    assert holding.open_path(OWNER.seal_path(inside)) == inside
    assert holding.file_key(FIRST_EPOCH, inside).open_chunk(chunk) == b"text"

    keys = (holding.name_key, *holding.epoch_keys.values())
    for outside in [(b"home",), (b"home", b"carol"), (b"home", b"carol", b"diary"), (b"diary",)]:
        file_key = OWNER.file_key(FIRST_EPOCH, outside)
        for key, depth in itertools.product(keys, range(len(outside) + 1)):
            with pytest.raises(Malformed):
                open_names(narrow(key, outside[depth:-1]), OWNER.seal_path(outside)[-1:])
            guess = FileKey(derive(narrow(key, outside[depth:]), b"file"))
            with pytest.raises(Malformed):
                guess.open_chunk(file_key.seal_chunk(b"text"))
            with pytest.raises(Malformed):
                guess.open_meta(file_key.seal_meta(b"meta", b"vector"), b"vector")


def test_a_note_opens_for_its_holder_alone_and_counts_only_from_the_granter():
    grant, note = granted((b"a",))
    assert Keyring(EVE, [grant], KeyNews([replace(note, holder=EVE.public)]), None).holdings == []
    note.verify()
    for forged in (
        note.signed_by(EVE),
        replace(note, box=note.box[::-1]),
        replace(note, holder=EVE.public).signed_by(ALICE),
    ):
        with pytest.raises(Unauthorised):
            forged.verify()
    with pytest.raises(Unauthorised):
        Epoch(UNSIGNED, SPACE.public, ()).signed_by(ALICE).verify()


def test_a_note_that_gives_a_path_a_second_name_is_passed_over():
    (first, true), (second, _) = granted((b"a",)), granted((b"a", b"b"))
    liar = GrantKeys(second, (b"a", b"other"), os.urandom(32), {FIRST_EPOCH: os.urandom(32)})
    false = liar.note_for(ALICE, second.read, BOB.public, [], FIRST_EPOCH)
    keyring = Keyring(BOB, [first, second], KeyNews([true, false]), None)
    assert [holding.path for holding in keyring.holdings] == [(b"a",)]


@pytest.mark.parametrize("padded", [b"", b"name", pad(b"name") + bytes(16), pad(b"name")[:-1] + b"\x01"])
def test_a_name_has_one_padding(padded):
    with pytest.raises(Malformed):
        unpad(padded)


def test_an_empty_name_does_not_open():
    with pytest.raises(Malformed):
        open_names(bytes(32), seal_names(bytes(32), (b"",)))
