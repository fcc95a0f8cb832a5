"""Inquiries, by which the holder of a grant gets a little news even after the grant has ended.

A side that has news on a topic adds a salted hash of the topic to its offer. A peer that recognises the hash
proves its grant in an `Inquiry`, which opens no area, and gets one `Reply`.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from msgspec import Struct
from msgspec.structs import replace

from capabilities import cbor
from capabilities.access import Access
from capabilities.inquiries import InquiryTopics, Interest
from capabilities.keys import SecretKey, digest
from capabilities.meadowcap import Capability
from capabilities.proofs import ProvedGrant, check_claim, claim, claimed_capability
from capabilities.recovery import RecoveryNotice, RegrantRequest
from capabilities.signed_notices import UNSIGNED
from protocol import limits
from protocol.challenge import Challenges
from protocol.errors import PeerError
from protocol.messages import Inquiry, Reply
from protocol.overlap import Overlap, reaches

_TOPIC_TAG = b"willowd news"


class Inquired(Struct, frozen=True):
    """The peer has proved that it holds, or once held, a grant. It must be answered at once."""

    request: RegrantRequest
    known: frozenset[bytes]


class Replied(Struct, frozen=True):
    """The peer's answer to an inquiry about one of this side's grants."""

    read: Capability
    reply: Reply


class Inquiries:
    """Owns the inquiries of one connection, for use by one thread at a time."""

    def __init__(self, key: SecretKey, challenges: Challenges, overlap: Overlap) -> None:
        self._key = key
        self._challenges = challenges
        self._overlap = overlap
        self._unanswered: deque[Capability] = deque()
        self._asked: set[Capability] = set()  # These have been asked about since the peer's last offer.
        self._sent = self._received = 0
        self.topics = InquiryTopics()

    @property
    def awaits_reply(self) -> bool:
        return bool(self._unanswered)

    def hashes(self) -> list[bytes]:
        """Returns what to add to this side's offer."""
        return [self._hash(self._challenges.own, topic) for topic in self.topics.offered[: limits.MAX_TOPICS]]

    def after_offer(self, offered: Sequence[bytes], access: Access, now: int) -> Iterator[Inquiry]:
        """Yields the inquiries that the peer's new offer calls for."""
        self._asked.clear()
        hashes = frozenset(offered)
        for interest in self.topics.interests:
            has_news = any(self._hash(self._challenges.peer, topic) in hashes for topic in interest.topics)
            # A peer with a longer path cannot recognise this side's topics, so this side goes first.
            must_tell = interest.has_successor and self._overlap.is_offered_below(interest.read)
            if has_news or must_tell:
                yield from self._ask(interest, access, now)

    def take_inquiry(self, inquiry: Inquiry, access: Access, now: int) -> tuple[Inquired, list[Inquiry]]:
        """Checks an inquiry. Returns it, and the inquiries to make in return before it is answered."""
        self._received += 1
        if self._received > limits.MAX_INQUIRIES:
            raise PeerError("too many inquiries")
        binding = self._challenges.peer + self._challenges.handshake_hash
        namespace = claimed_capability(inquiry.claim, binding).namespace
        if all(interest.read.namespace != namespace for interest in self.topics.interests):
            raise PeerError("the inquiry is about nothing that was offered")
        verdict = check_claim(inquiry.claim, binding, replace(access, succeeded=frozenset()), now)
        request = RegrantRequest(inquiry.request, inquiry.claim.capability, verdict.device)
        request.verify()
        # Only a grant that would be live without the successor may learn of the longer paths below it.
        is_live = isinstance(verdict, ProvedGrant)
        in_return = [
            message
            for interest in self.topics.interests
            if is_live and inquiry.has_successor and reaches(verdict.capability, interest.read)
            for message in self._ask(interest, access, now)
        ]
        return Inquired(request, frozenset(inquiry.known)), in_return

    def take_reply(self, reply: Reply) -> Replied:
        if not self._unanswered:
            raise PeerError("a reply is to no inquiry")
        return Replied(self._unanswered.popleft(), reply)

    def _ask(self, interest: Interest, access: Access, now: int) -> Iterator[Inquiry]:
        read = interest.read
        if read in self._asked or self._sent >= limits.MAX_INQUIRIES:
            return
        self._asked.add(read)
        self._unanswered.append(read)
        self._sent += 1
        binding = self._challenges.own + self._challenges.handshake_hash
        request = RegrantRequest(UNSIGNED, read.encoded, self._key.public).signed_by(self._key)
        known = interest.known[: limits.MAX_KNOWN_BATCH]
        yield Inquiry(
            claim(self._key, read, binding, access, now), request.signature, known, interest.has_successor
        )

    def _hash(self, challenge: bytes, topic: bytes) -> bytes:
        return digest(_TOPIC_TAG + challenge + self._challenges.handshake_hash + topic)


def pack_reply(
    notices: Sequence[RecoveryNotice], set_aside: Sequence[bytes], taken_in: Sequence[bytes]
) -> Reply:
    """Returns a reply with as many of the first notices and ids as fit."""
    fitting, size = [], 0
    for notice in notices:
        size += len(cbor.encode(notice))
        if size > limits.MAX_REPLY_BYTES:
            break
        fitting.append(notice)
    most = limits.MAX_KNOWN_BATCH
    return Reply(tuple(fitting), tuple(set_aside[:most]), tuple(taken_in[:most]))
