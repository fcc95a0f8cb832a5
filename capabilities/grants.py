"""Grants that a device holds, and grants that a peer has proved."""

from dataclasses import dataclass

from capabilities.areas import Area
from capabilities.errors import Expired, Unauthorised
from capabilities.keys import SecretKey, verifies
from capabilities.meadowcap import Capability, Mode, owned_root, verified_capability

# No handover or entry that a device signs begins with these bytes.
_PROOF_TAG = b"willowd read proof"


@dataclass(frozen=True, slots=True)
class Grant:
    """A read capability, and perhaps a write capability for the same receiver and area."""

    read: Capability
    write: Capability | None = None

    @property
    def namespace(self) -> bytes:
        return self.read.namespace

    @property
    def area(self) -> Area:
        return self.read.area

    def pass_on(self, key: SecretKey, area: Area, receiver: bytes, *, write: bool) -> "Grant":
        read = self.read.delegate(key, area, receiver)
        if not write:
            return Grant(read)
        if self.write is None:
            raise Unauthorised("a grant to read cannot be passed on as one to write")
        return Grant(read, self.write.delegate(key, area, receiver))


@dataclass(frozen=True, slots=True)
class ProvedGrant:
    """A read capability whose receiver is at the other end. Made only by `check_proof`."""

    capability: Capability


def root_grant(namespace: SecretKey, owner: bytes) -> Grant:
    return Grant(owned_root(Mode.READ, namespace, owner), owned_root(Mode.WRITE, namespace, owner))


def verified_grant(read: bytes, write: bytes | None) -> Grant:
    reading = _read_capability(read)
    if write is None:
        return Grant(reading)
    writing = verified_capability(write)
    expected = (Mode.WRITE, reading.namespace, reading.receiver, reading.area)
    if (writing.mode, writing.namespace, writing.receiver, writing.area) != expected:
        raise Unauthorised("the capabilities of a grant do not belong together")
    return Grant(reading, writing)


def prove(key: SecretKey, challenge: bytes, handshake_hash: bytes) -> bytes:
    return key.sign(_PROOF_TAG + challenge + handshake_hash)


def check_proof(
    capability: bytes, signature: bytes, challenge: bytes, handshake_hash: bytes, now: int
) -> ProvedGrant:
    verified = _read_capability(capability)
    if not verifies(verified.receiver, _PROOF_TAG + challenge + handshake_hash, signature):
        raise Unauthorised("the proof is not the receiver's, for this connection")
    if verified.area.has_ended(now):
        raise Expired("the grant has expired")
    return ProvedGrant(verified)


def _read_capability(data: bytes) -> Capability:
    capability = verified_capability(data)
    if capability.mode is not Mode.READ:
        raise Unauthorised("a write capability does not allow reading")
    return capability
