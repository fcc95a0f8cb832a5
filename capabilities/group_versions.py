"""One version of a group, and what each role may change from one to the next."""

import re
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import Annotated

from msgspec import Meta, Struct

from capabilities import cbor
from capabilities.cbor import Bytes32, Bytes64, Shape
from capabilities.errors import Malformed, Unauthorised
from capabilities.expressions import MAX_IDS, NOBODY, Expression, as_list, ids_in, parse
from capabilities.keys import Random, SecretKey, digest, is_group, verifies

# A single threshold needs at most nine signers.
MAX_SIGNERS = 16
MAX_BRANCHES = 512

_TAG = b"willowd group version"
_MEMBER = re.compile(r"(ed25519|darc):([0-9a-f]{64})")


class Rule(StrEnum):
    """The rules of a group: who is a member, may add members, may remove them, and may change anything."""

    SIGN = "sign"
    GRANT = "grant"
    REVOKE = "revoke"
    EVOLVE = "evolve"


class Body(Shape, frozen=True, tag=1):
    """The signed content of a group version. The CBOR tag is the version of the format."""

    parents: Annotated[tuple[Bytes32, ...], Meta(max_length=MAX_BRANCHES)]
    under: Rule  # The signers must satisfy this rule of each parent.
    rules: Annotated[tuple[tuple[Annotated[str, Meta(max_length=32)], str], ...], Meta(max_length=16)]
    removes: Annotated[tuple[Annotated[str, Meta(max_length=72)], ...], Meta(max_length=MAX_IDS)] = ()
    # These are versions of other groups that were validly signed on behalf of this group.
    vouches: tuple[Bytes32, ...] = ()
    name: Annotated[str, Meta(max_length=64)] = ""  # Only the first version sets the name.
    # The salt gives different ids to the same change when different signers draft it.
    salt: Annotated[bytes, Meta(max_length=16)] = b""


class SignedVersion(Shape, frozen=True, tag=2):
    """A group version as it is sent and stored, with signatures that have not been checked."""

    body: bytes
    signatures: Annotated[tuple[tuple[Bytes32, Bytes64], ...], Meta(max_length=MAX_SIGNERS)] = ()

    @property
    def id(self) -> bytes:
        return digest(self.body)

    def signed_by(self, key: SecretKey) -> "SignedVersion":
        return self.with_signatures([(key.public, key.sign(_TAG + self.id))])

    def with_signatures(self, more: Iterable[tuple[bytes, bytes]]) -> "SignedVersion":
        signatures = tuple(sorted(dict((*self.signatures, *more)).items()))
        if len(signatures) > MAX_SIGNERS:
            raise Malformed(f"a version has more than {MAX_SIGNERS} signatures")
        return SignedVersion(self.body, signatures)

    def verify(self) -> None:
        """Raises `Unauthorised` for a wrong signature. The signers' right to sign is not checked."""
        if not all(verifies(key, _TAG + self.id, signature) for key, signature in self.signatures):
            raise Unauthorised("a version of a group has a wrong signature")


decode_body: cbor.Decoder[Body] = cbor.Decoder(Body)


class Version(Struct, frozen=True, eq=False, dict=True):
    """A decoded group version, linked to its parents and carrying what it inherits from them."""

    id: bytes
    group: bytes
    number: int
    body: Body
    signed: SignedVersion
    parents: tuple["Version", ...]
    rules: Mapping[str, Expression]
    removed: frozenset[str]
    deposed: frozenset[str]  # These are the removed members that an admin removed, under `evolve`.
    # The keys are the versions that this one vouches for, or that all its parents do. Each maps to the
    # parents of the first version that vouched for it.
    vouched: Mapping[bytes, tuple["Version", ...]]

    @cached_property
    def signers(self) -> frozenset[str]:
        return frozenset(member_of(key) for key, _ in self.signed.signatures)

    def rule(self, name: str) -> Expression:
        return self.rules.get(name, NOBODY)

    def barred_from(self, name: str) -> frozenset[str]:
        """Returns the removed members that count as false in the rule `name`.

        Outside `sign`, only an admin's removals count. Otherwise someone who may only remove members could
        depose an admin that acts through a nested group.
        """
        return self.removed if name == Rule.SIGN else self.deposed

    def named(self, *rules: str) -> set[str]:
        """Returns the ids that appear in the given rules, or in any rule if none is given."""
        return {member for name in rules or self.rules for member in ids_in(self.rule(name))}


@lru_cache(maxsize=4096)
def member_of(identifier: bytes) -> str:
    """Returns the text by which rules name a device or a group."""
    return f"{'darc' if is_group(identifier) else 'ed25519'}:{identifier.hex()}"


def identifier_of(member: str) -> bytes:
    """Returns the device key or group id that a rule's member text names."""
    return bytes.fromhex(member.partition(":")[2])


def groups_among(members: Iterable[str]) -> list[bytes]:
    """Returns the sorted ids of the members that are groups."""
    return sorted(identifier_of(member) for member in members if member.startswith("darc:"))


def first_version(name: str, creator: bytes, random: Random) -> SignedVersion:
    """Returns a new group's unsigned first version, salted until its id is not a valid public key."""
    rules = ((Rule.EVOLVE.value, member_of(creator)), (Rule.SIGN.value, member_of(creator)))
    while True:
        first = SignedVersion(cbor.encode(Body((), Rule.EVOLVE, rules, name=name, salt=random(16))))
        if is_group(first.id):
            return first


def follow(parents: Sequence[Version], signed: SignedVersion, body: Body) -> Version:
    """Builds the `Version` that follows `parents`, or raises `Invalid`.

    It checks everything except the signatures and the signers' right to sign.
    """
    if len({parent.group for parent in parents}) > 1 or list(body.parents) != sorted(set(body.parents)):
        raise Malformed("a version's parents do not belong together")
    if not parents and not is_group(signed.id):
        raise Malformed("a group's id could be taken for a device's")
    rules = {name: parse(text) for name, text in body.rules}
    if [name for name, _ in body.rules] != sorted(rules):
        raise Malformed("a version's rules are out of order")
    for member in {*body.removes, *(member for rule in rules.values() for member in ids_in(rule))}:
        if not _MEMBER.fullmatch(member) or member != member_of(identifier_of(member)):
            raise Malformed("a rule names what is neither a device nor a group")
    deposes = body.removes if body.under is Rule.EVOLVE else ()
    inherited = {
        key: first
        for parent in parents[:1]
        for key, first in parent.vouched.items()
        if all(key in other.vouched for other in parents)
    }
    version = Version(
        id=signed.id,
        group=parents[0].group if parents else signed.id,
        number=max((parent.number for parent in parents), default=0) + 1,
        body=body,
        signed=signed,
        parents=tuple(parents),
        rules=rules,
        removed=frozenset(body.removes).union(*(parent.removed for parent in parents)),
        deposed=frozenset(deposes).union(*(parent.deposed for parent in parents)),
        vouched=dict.fromkeys(body.vouches, tuple(parents)) | inherited,
    )
    if body.under is not Rule.EVOLVE and not _keeps_to_its_role(version):
        raise Unauthorised(f"a version changes more than the rule '{body.under}' allows")
    return version


def _keeps_to_its_role(version: Version) -> bool:
    """Returns True if the version only adds members under `grant`, or only removes them under `revoke`."""
    if len(version.parents) != 1:
        return False
    [parent] = version.parents
    removes = set(version.body.removes)
    others = (parent.rules.keys() | version.rules.keys()) - {Rule.SIGN}
    # `sign` must be a plain list. If it needs several approvers, adding or dropping one could bypass that.
    before, after = as_list(parent.rule(Rule.SIGN)), as_list(version.rule(Rule.SIGN))
    if before is None or after is None or any(parent.rule(name) != version.rule(name) for name in others):
        return False
    added, dropped = set(after) - set(before), set(before) - set(after)
    if version.body.under is Rule.GRANT:
        adds_a_signer = bool(added & version.signers)
        return bool(added) and not (dropped or removes or adds_a_signer)
    holds_a_role = any(dropped & parent.named(name) for name in others)
    only_removes = bool(dropped) and removes == dropped and not added
    return version.body.under is Rule.REVOKE and only_removes and not holds_a_role
