"""Meadowcap capabilities: owned and communal, read and write, with delegation."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

from msgspec import Struct

from capabilities.areas import EVERYTHING, Area, encode_area, read_area
from capabilities.encoding import Reader, compact, decode_exactly
from capabilities.errors import Malformed, Unauthorised
from capabilities.keys import KEY_SIZE, SIGNATURE_SIZE, Random, SecretKey, digest, verifies
from capabilities.paths import Path, is_prefix
from capabilities.sized_cache import SizedCache

# Each delegation costs whoever checks the chain one signature.
MAX_DELEGATIONS = 64

_OWNED = 2


class Mode(IntEnum):
    """The kind of access that a capability gives."""

    READ = 0
    WRITE = 1


class Delegation(Struct, frozen=True):
    """One step of a capability's chain, signed by the previous holder."""

    area: Area
    receiver: bytes
    signature: bytes


@dataclass(frozen=True)
class Capability:
    """An immutable Meadowcap capability, whose signatures have not necessarily been checked.

    It is *owned* if it has an initial `authorisation` from the namespace's key, and *communal* otherwise.
    """

    mode: Mode
    namespace: bytes
    user: bytes
    authorisation: bytes | None = None
    delegations: tuple[Delegation, ...] = ()

    @cached_property
    def receiver(self) -> bytes:
        return self.delegations[-1].receiver if self.delegations else self.user

    @cached_property
    def area(self) -> Area:
        if self.delegations:
            return self.delegations[-1].area
        return Area(subspace=self.user) if self.authorisation is None else EVERYTHING

    @cached_property
    def id(self) -> bytes:
        return digest(self.encoded)

    @cached_property
    def keys(self) -> tuple[bytes, ...]:
        """Returns the key of every holder in the chain, with the receiver last."""
        return (self.user, *(step.receiver for step in self.delegations))

    @cached_property
    def parent(self) -> "Capability":
        """Returns this capability without its last delegation. A root is equal to its own parent."""
        return self._first(len(self.delegations) - 1)

    @property
    def lineage(self) -> list["Capability"]:
        """Returns the capability as it was after each delegation, ending with this one."""
        return [*self.parent.lineage, self] if self.delegations else []

    @cached_property
    def route(self) -> bytes:
        """Returns a hash of who delegated which area to whom.

        A grant's read and write capabilities have the same route.
        """
        if not self.delegations:
            return digest(self.namespace + self.user)
        return self.parent.route_to(self.area, self.receiver)

    def route_to(self, area: Area, receiver: bytes) -> bytes:
        """Returns the route that a delegation of `area` to `receiver` would have."""
        return digest(self.route + receiver + encode_area(area))

    @cached_property
    def links(self) -> tuple[bytes, ...]:
        """Returns the route after each delegation. Revoking any of them ends this capability."""
        return tuple(capability.route for capability in self.lineage)

    @property
    def origin(self) -> bytes:
        """Returns the route of the owner's grant that this capability descends from, or a root's own route.

        Quotas count by origin, because that grant's holder can delegate to any number of new keys.
        """
        return self.links[0] if self.links else self.route

    def rank_of(self, key: bytes) -> int:
        """Returns the first position of `key` in the chain, where the first user is 0.

        Raises `Unauthorised` unless the key signed one of the delegations.
        """
        if key not in self.keys[:-1]:
            raise Unauthorised("the signer is not earlier in the chain")
        return self.keys.index(key)

    def touches(self, namespace: bytes, path: Path) -> bool:
        """Returns True if `path` is in this namespace and lies above, at or below the capability's path."""
        return namespace == self.namespace and (
            is_prefix(path, self.area.path) or is_prefix(self.area.path, path)
        )

    def delegate(self, key: SecretKey, area: Area, receiver: bytes) -> "Capability":
        if key.public != self.receiver:
            raise Unauthorised("only its receiver can pass a capability on")
        if not self.area.contains(area):
            raise Unauthorised("a delegation cannot widen the area")
        if len(self.delegations) >= MAX_DELEGATIONS:
            raise Unauthorised(f"a capability can be passed on {MAX_DELEGATIONS} times at most")
        delegation = Delegation(area, receiver, key.sign(self.handover(area, receiver)))
        return replace(self, delegations=(*self.delegations, delegation))

    def handover(self, area: Area, receiver: bytes) -> bytes:
        """Returns the bytes that this capability's receiver signs to delegate `area` to `receiver`."""
        inner = encode_area(area, self.area)
        previous = self.delegations[-1].signature if self.delegations else self.authorisation
        if previous is None:
            return bytes([self.mode]) + self.namespace + inner + receiver
        return inner + previous + receiver

    def verify(self) -> None:
        """Raises `Unauthorised` unless the chain is valid. Expiry and revocation are not checked."""
        if is_owned(self.namespace) != (self.authorisation is not None):
            raise Unauthorised("the capability is of the wrong kind for its namespace")
        self.verify_signatures()

    def verify_signatures(self) -> None:
        if self.authorisation is not None and not verifies(
            self.namespace, _initial_message(self.mode, self.user), self.authorisation
        ):
            raise Unauthorised("the namespace's key did not sign this capability")
        for count, step in enumerate(self.delegations):
            before = self._first(count)
            if not before.area.contains(step.area):
                raise Unauthorised("a delegation widens the area")
            if not verifies(before.receiver, before.handover(step.area, step.receiver), step.signature):
                raise Unauthorised("a delegation has a wrong signature")

    @cached_property
    def encoded(self) -> bytes:
        tag, count = compact(len(self.delegations), 6)
        kind = self.mode | (0 if self.authorisation is None else _OWNED)
        parts = [bytes([kind << 6 | tag]), self.namespace, self.user, self.authorisation or b"", count]
        outer = self._first(0).area
        for step in self.delegations:
            parts += encode_area(step.area, outer), step.receiver, step.signature
            outer = step.area
        return b"".join(parts)

    def _first(self, count: int) -> "Capability":
        """Returns this capability with only its first `count` delegations."""
        return replace(self, delegations=self.delegations[:count])


def is_owned(namespace: bytes) -> bool:
    return namespace[-1] % 2 == 1


def is_sealed(namespace: bytes) -> bool:
    """Returns True if the space's content is encrypted.

    The flag is a bit of the space's public key, so no ticket or peer can make a writer skip encryption.
    """
    return bool(namespace[-1] & 2)


def new_owned_namespace(random: Random, *, sealed: bool = False) -> SecretKey:
    """Generates keys until one has the bits that mark it as owned, and as sealed or not."""
    while True:
        key = SecretKey(random(KEY_SIZE))
        if is_owned(key.public) and is_sealed(key.public) == sealed:
            return key


def owned_root(mode: Mode, namespace: SecretKey, user: bytes) -> Capability:
    """Returns the undelegated capability that gives `user` the whole namespace."""
    return Capability(mode, namespace.public, user, namespace.sign(_initial_message(mode, user)))


def decode_capability(data: bytes) -> Capability:
    return decode_exactly(data, _read_capability, lambda capability: capability.encoded)


def verified_capability(data: bytes) -> Capability:
    """Decodes and verifies a capability, or raises `Invalid`.

    The result is cached, because thousands of entries share one capability.
    """
    return _verified[data]


def _decode_and_verify(data: bytes) -> Capability:
    capability = decode_capability(data)
    capability.verify()
    return capability


# The cache fits a few hundred typical capabilities. The longest chains grow a hundredfold when decoded.
_CACHE_BYTES = 256 * 1024
_verified: SizedCache[bytes, Capability] = SizedCache(_decode_and_verify, len, _CACHE_BYTES)


def _initial_message(mode: Mode, user: bytes) -> bytes:
    return bytes([_OWNED | mode]) + user


def _read_capability(reader: Reader) -> Capability:
    header = reader.byte()
    kind = header >> 6
    namespace, user = reader.take(KEY_SIZE), reader.take(KEY_SIZE)
    authorisation = reader.take(SIGNATURE_SIZE) if kind & _OWNED else None
    count = reader.compact(header & 0x3F, 6)
    if count > MAX_DELEGATIONS:
        raise Malformed("the capability has too many delegations")
    capability = Capability(Mode(kind & 1), namespace, user, authorisation)
    for _ in range(count):
        area = read_area(reader, capability.area)
        step = Delegation(area, reader.take(KEY_SIZE), reader.take(SIGNATURE_SIZE))
        capability = replace(capability, delegations=(*capability.delegations, step))
    return capability
