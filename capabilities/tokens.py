"""Signing and checking entries. An entry's token is a write capability and its receiver's signature."""

from msgspec import Struct

from capabilities.entries import Entry, decode_entry
from capabilities.errors import Unauthorised
from capabilities.keys import SecretKey, digest, verifies
from capabilities.meadowcap import Capability, Mode, verified_capability
from capabilities.paths import Path
from capabilities.revocation import UNRANKED, countersigned_rank


class SignedEntry(Struct, frozen=True):
    """An entry with its token and payload as they are sent: encoded, and not yet checked."""

    capability: bytes
    entry: bytes
    signature: bytes
    payload: bytes
    countersignature: bytes | None = None


class Opened(Struct, frozen=True):
    """The decrypted parts of a sealed entry."""

    path: Path  # This is the file's path in clear.
    payload: bytes
    secret: bytes  # This is the secret of the file's `FileKey`.


class AuthorisedEntry(Struct, frozen=True):
    """An entry whose token and payload are verified. Only `authorise` and `sign_entry` make one."""

    entry: Entry
    capability: Capability
    signed: SignedEntry
    id: bytes
    rank: int = UNRANKED  # This is the countersigner's position in the capability's chain.
    opened: Opened | None = None


def check_token(
    entry: Entry, capability: bytes, signature: bytes, encoded: bytes | None = None
) -> Capability:
    """Returns the verified capability if the token authorises the entry, and raises `Invalid` otherwise.

    A caller that already has the entry's encoding can pass it as `encoded`.
    """
    verified = _covering(entry, capability)
    if not verifies(verified.receiver, encoded or entry.encode(), signature):
        raise Unauthorised("an entry has a wrong signature")
    return verified


def authorise(signed: SignedEntry) -> AuthorisedEntry:
    """Verifies an entry's payload, token and countersignature, or raises `Invalid`.

    Revocation is not checked here.
    """
    entry = decode_entry(signed.entry)
    if (len(signed.payload), digest(signed.payload)) != (entry.payload_length, entry.payload_digest):
        raise Unauthorised("a payload does not match its entry")
    capability = check_token(entry, signed.capability, signed.signature, signed.entry)
    entry_id = digest(signed.entry)
    rank = countersigned_rank(signed.countersignature, entry_id, capability)
    return AuthorisedEntry(entry, capability, signed, entry_id, rank)


def sign_entry(
    key: SecretKey, capability: Capability, path: Path, timestamp: int, payload: bytes
) -> AuthorisedEntry:
    """Creates and signs an entry in the key's own subspace."""
    entry = Entry(capability.namespace, key.public, path, timestamp, len(payload), digest(payload))
    if _covering(entry, capability.encoded).receiver != key.public:
        raise Unauthorised("the capability is for another key")
    encoded = entry.encode()
    signed = SignedEntry(capability.encoded, encoded, key.sign(encoded), payload)
    return AuthorisedEntry(entry, capability, signed, digest(encoded))


def _covering(entry: Entry, capability: bytes) -> Capability:
    """Returns the verified capability. Raises `Invalid` unless it allows writing the entry."""
    verified = verified_capability(capability)
    if verified.mode is not Mode.WRITE:
        raise Unauthorised("a read capability authorises no entry")
    if verified.namespace != entry.namespace or not verified.area.includes(
        entry.subspace, entry.path, entry.timestamp
    ):
        raise Unauthorised("an entry lies outside its capability")
    return verified
