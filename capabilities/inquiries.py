"""What a device may ask, and be asked, about grants that may have ended."""

from msgspec import Struct

from capabilities.keys import digest
from capabilities.meadowcap import Capability
from capabilities.paths import Path, encode_path


def path_topic(namespace: bytes, path: Path) -> bytes:
    """Returns the topic of news for whoever holds a grant for exactly this path."""
    return digest(b"willowd topic" + namespace + encode_path(path))


class Interest(Struct, frozen=True):
    """One of this device's grants, live or not, about which a peer may have news."""

    read: Capability
    topics: frozenset[bytes]  # This device inquires if the peer has news on one of these.
    known: tuple[bytes, ...]  # These are the ids of the recovery notices that it has about the grant.
    has_successor: bool


class InquiryTopics(Struct, frozen=True):
    """The topics on which this device has news, and the grants about which it may inquire.

    A topic is the route of a capability, or a `path_topic`.
    """

    offered: tuple[bytes, ...] = ()
    interests: tuple[Interest, ...] = ()
