import random
from dataclasses import replace

import pytest
from msgspec import structs

from capabilities.areas import Area
from capabilities.entries import Entry
from capabilities.errors import Invalid, Malformed, Unauthorised
from capabilities.grants import root_grant, verified_grant
from capabilities.keys import SecretKey, verifies
from capabilities.meadowcap import (
    MAX_DELEGATIONS,
    Capability,
    Mode,
    decode_capability,
    new_owned_namespace,
    owned_root,
    verified_capability,
)
from capabilities.tokens import authorise, check_token, sign_entry

NAMESPACE = new_owned_namespace(random.Random(0).randbytes)
ALICE, BOB, CAROL = (SecretKey(bytes([n]) * 32) for n in (1, 2, 3))
RECIPES = Area(path=(b"recipes",), end=1000)


def chain(mode=Mode.WRITE):
    to_bob = owned_root(mode, NAMESPACE, ALICE.public).delegate(ALICE, RECIPES, BOB.public)
    return to_bob.delegate(BOB, Area(path=(b"recipes", b"soup"), start=1, end=900), CAROL.public)


def test_the_specifications_example_token_verifies_and_signs_to_the_same_bytes():
    key = SecretKey(bytes.fromhex("5e14ace4d2c8028fc89a8f04765b19d2cd752d91bb373c0c9ed476276b5c4541"))
    assert key.public.hex() == "934e6021339e1f013ba94900edc25d8d74c0b4e573768910ae0f507d8c817318"
    nothing = bytes.fromhex("96d34c5478458231e364767952aaea02a31d2203c66f4365692ef91f351068d2")
    signature = bytes.fromhex(
        "2ac93ad2c13fedb696345dbac6e71254e99cb444e5e81b916fca0878f0a8a993"
        "2bd1a4e846e1ca83377b740a29b8570a85038d50662ba8af66e5683c93521401"
    )
    entry, capability = (
        Entry(key.public, key.public, (), 0, 0, nothing),
        Capability(Mode.WRITE, key.public, key.public),
    )
    assert key.sign(entry.encode()) == signature
    assert check_token(entry, capability.encoded, signature) == capability


@pytest.mark.parametrize(
    ("mode", "initial", "header"), [(Mode.READ, b"\x02", 0x82), (Mode.WRITE, b"\x03", 0xC2)]
)
def test_an_owned_chain_is_signed_and_encoded_as_specified(mode, initial, header):
    authorisation = NAMESPACE.sign(initial + ALICE.public)
    first_area = bytes.fromhex("310003e8") + b"\x71recipes"
    first = ALICE.sign(first_area + authorisation + BOB.public)
    second_area = bytes.fromhex("200164") + b"\x41soup"
    second = BOB.sign(second_area + first + CAROL.public)
    root = bytes([header]) + NAMESPACE.public + ALICE.public + authorisation
    encoded = root + first_area + BOB.public + first + second_area + CAROL.public + second
    assert chain(mode).encoded == encoded
    assert verified_capability(encoded) == chain(mode)


def test_no_single_bit_of_a_capability_can_be_changed():
    encoded = chain().encoded
    for bit in range(8 * len(encoded)):
        with pytest.raises(Invalid):
            verified_capability((int.from_bytes(encoded) ^ 1 << bit).to_bytes(len(encoded)))


def test_a_capability_must_be_of_its_namespaces_kind():
    with pytest.raises(Unauthorised, match="wrong kind"):
        Capability(Mode.READ, NAMESPACE.public, BOB.public).verify()
    even = next(key for n in range(99) if (key := SecretKey(bytes([n]) * 32)).public[-1] % 2 == 0)
    Capability(Mode.READ, even.public, BOB.public).verify()
    with pytest.raises(Unauthorised, match="wrong kind"):
        owned_root(Mode.READ, even, BOB.public).verify()


def test_a_communal_capability_covers_its_users_subspace_alone():
    root = Capability(Mode.WRITE, bytes(32), ALICE.public)
    assert root.area == Area(subspace=ALICE.public)
    root.delegate(ALICE, Area(ALICE.public, (b"a",)), BOB.public).verify()
    with pytest.raises(Unauthorised):
        root.delegate(ALICE, Area(BOB.public), BOB.public)


@pytest.mark.parametrize(
    "area", [Area(end=900), Area(path=(b"recipes2",), end=900), Area(path=(b"recipes",))]
)
def test_a_delegation_cannot_widen_path_or_time(area):
    to_bob = owned_root(Mode.READ, NAMESPACE, ALICE.public).delegate(ALICE, RECIPES, BOB.public)
    with pytest.raises(Unauthorised, match="widen"):
        to_bob.delegate(BOB, area, CAROL.public)


def test_only_the_receiver_can_delegate():
    with pytest.raises(Unauthorised, match="receiver"):
        chain().delegate(BOB, chain().area, BOB.public)


def test_a_chain_has_a_greatest_length():
    capability = owned_root(Mode.READ, NAMESPACE, ALICE.public)
    for _ in range(MAX_DELEGATIONS):
        capability = capability.delegate(ALICE, Area(), ALICE.public)
    assert verified_capability(capability.encoded) == capability
    with pytest.raises(Unauthorised):
        capability.delegate(ALICE, Area(), BOB.public)
    with pytest.raises(Malformed):
        decode_capability(replace(capability, delegations=capability.delegations * 2).encoded)


def test_signatures_are_checked_strictly():
    identity = (1).to_bytes(32, "little")
    assert not verifies(identity, b"anything", identity + bytes(32))
    signature = ALICE.sign(b"message")
    group_order = 2**252 + 27742317777372353535851937790883648493
    same_modulo_order = (int.from_bytes(signature[32:], "little") + group_order).to_bytes(32, "little")
    assert verifies(ALICE.public, b"message", signature)
    assert not verifies(ALICE.public, b"message", signature[:32] + same_modulo_order)
    assert not verifies(ALICE.public, b"message", signature[:63])


@pytest.mark.parametrize(
    "change",
    [{"path": (b"recipes", b"bread")}, {"timestamp": 0}, {"timestamp": 900}, {"namespace": BOB.public}],
)
def test_a_token_authorises_nothing_outside_its_capability(change):
    entry = Entry(NAMESPACE.public, CAROL.public, (b"recipes", b"soup", b""), 899, 0, bytes(32))
    check_token(entry, chain().encoded, CAROL.sign(entry.encode()))
    outside = structs.replace(entry, **change)
    with pytest.raises(Unauthorised, match="outside"):
        check_token(outside, chain().encoded, CAROL.sign(outside.encode()))


def test_a_token_needs_the_receivers_signature_and_the_entrys_own_payload():
    signed = sign_entry(CAROL, chain(), (b"recipes", b"soup"), 5, b"payload").signed
    assert authorise(signed).entry.timestamp == 5
    for forged in (
        structs.replace(signed, signature=BOB.sign(signed.entry)),
        structs.replace(signed, payload=b"PAYLOAD"),
    ):
        with pytest.raises(Unauthorised):
            authorise(forged)


def test_the_capabilities_of_a_grant_must_belong_together():
    root = root_grant(NAMESPACE, ALICE.public)
    bobs, carols = (root.pass_on(ALICE, RECIPES, key.public, write=True) for key in (BOB, CAROL))
    assert verified_grant(bobs.read.encoded, bobs.write.encoded) == bobs
    for read, write in [(bobs.read, carols.write), (bobs.read, bobs.read), (bobs.write, bobs.write)]:
        with pytest.raises(Unauthorised):
            verified_grant(read.encoded, write.encoded)
