"""Encodings against another implementation's vectors, which are read in place."""

import json

import pytest

from capabilities.areas import Area, decode_area, encode_area
from capabilities.entries import Entry, decode_entry
from capabilities.keys import SecretKey
from capabilities.meadowcap import Capability, Delegation, Mode, decode_capability
from capabilities.paths import decode_path, encode_path
from tests.support.vectors import vectors

COUNTS = {"paths": 16, "path-limits": 3, "entries": 10, "areas": 8, "delegation-chains": 4}


@pytest.fixture
def cases():
    found = {file.stem: json.loads(file.read_text())["cases"] for file in vectors("willow").glob("*.json")}
    assert {name: len(listed) for name, listed in found.items()} == COUNTS
    return found


def path_of(components):
    return tuple(map(bytes.fromhex, components))


def area_of(case):
    subspace = case["subspace_hex"] and bytes.fromhex(case["subspace_hex"])
    return Area(subspace, path_of(case["path_components_hex"]), case["times_start"], case["times_end"])


def test_paths_decode_and_encode_to_the_same_bytes(cases):
    for case in cases["paths"] + cases["path-limits"]:
        path, encoded = path_of(case["components_hex"]), bytes.fromhex(case["encoded_hex"])
        assert (decode_path(encoded), encode_path(path)) == (path, encoded), case["name"]


def test_entries_decode_and_encode_to_the_same_bytes(cases):
    for case in cases["entries"]:
        entry = Entry(
            bytes.fromhex(case["namespace_id_hex"]),
            bytes.fromhex(case["subspace_id_hex"]),
            path_of(case["path_components_hex"]),
            case["timestamp"],
            case["payload_length"],
            bytes.fromhex(case["payload_digest_hex"]),
        )
        encoded = bytes.fromhex(case["encoded_hex"])
        assert (decode_entry(encoded), entry.encode()) == (entry, encoded), case["name"]


def test_areas_decode_and_encode_to_the_same_bytes(cases):
    for case in cases["areas"]:
        outer, area, encoded = (
            area_of(case["rel"]),
            area_of(case["target"]),
            bytes.fromhex(case["encoded_hex"]),
        )
        assert (decode_area(encoded, outer), encode_area(area, outer)) == (area, encoded), case["name"]


def test_delegation_chains_verify_and_sign_to_the_same_bytes(cases):
    for case in cases["delegation-chains"]:
        steps = tuple(
            Delegation(
                area_of(step["new_area"]),
                bytes.fromhex(step["new_receiver_hex"]),
                bytes.fromhex(step["signature_hex"]),
            )
            for step in case["delegations"]
        )
        root = (
            Mode(case["access_mode"]),
            bytes.fromhex(case["namespace_key_hex"]),
            bytes.fromhex(case["genesis_user_key_hex"]),
            None,
        )
        chain = Capability(*root, steps)
        chain.verify_signatures()
        assert decode_capability(chain.encoded) == chain
        keys = [SecretKey(bytes.fromhex(seed)) for seed in case["receiver_seeds_hex"]]
        assert [key.public for key in keys] == [step.receiver for step in steps]
        for count, (key, step) in enumerate(zip(keys, steps[1:], strict=False), start=1):
            again = Capability(*root, steps[:count]).delegate(key, step.area, step.receiver)
            assert again.delegations[-1] == step
