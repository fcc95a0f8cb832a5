"""One end of a connection, from the first byte to proved grants.

    HANDSHAKE --Noise--> HELLO --Hello--> REVEAL --Reveal--> OFFER --Offer--> PROOF --Proof--> SHARING
                                                                                `--NoMatch--> closed

Each arrow is a message from the peer. `NoMatch` closes the connection only if this side has proved nothing
either. Offers, proofs and denials may continue in SHARING, the only state in which sync messages pass.
Inquiries pass in both PROOF and SHARING, and `NoMatch` takes effect only once this side's are answered.
"""

from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto

from msgspec import Struct

from capabilities.access import Access, Lapse
from capabilities.errors import Invalid
from capabilities.grants import Grant
from capabilities.group_versions import Rule, groups_among
from capabilities.inquiries import InquiryTopics
from capabilities.keys import Random, SecretKey, digest
from capabilities.proofs import LapsedGrant
from capabilities.revocation import Revocation, Revocations, SignedRevocation
from capabilities.timestamps import Clock
from protocol import limits
from protocol.challenge import ChallengeExchange
from protocol.errors import ClosedByPeer, NoSharedSpace, PeerError
from protocol.framing import Unframer
from protocol.inquiry import Inquired, Inquiries, Replied
from protocol.messages import (
    Bye,
    Chunk,
    Codec,
    Denial,
    Enclose,
    Enclosed,
    Hello,
    Inquiry,
    Message,
    NoMatch,
    Offer,
    Ping,
    Proof,
    RecallMessage,
    Reply,
    Reveal,
    SyncMessage,
)
from protocol.noise import Channel
from protocol.overlap import Overlap, Shared

# Version 2 adds inquiries, set-aside entries, old versions, the notices of endings and recovery, enclosed
# content, and fingerprints that can be kept.
VERSIONS = (1, 2)
_LENGTH_SIZE = 4


class Denied(Struct, frozen=True):
    """The peer refuses one of this side's grants. Of its reasons, only a revocation can be verified."""

    grant: Grant
    lapse: Lapse
    revocation: SignedRevocation | None
    # These are the locally known groups that the peer reports as nested in the grant's group.
    within: frozenset[bytes]


AfterProof = SyncMessage | Ping
Event = Shared | LapsedGrant | Denied | Inquired | Replied | AfterProof | RecallMessage
_WHILE_SHARING = AfterProof | RecallMessage
_SINCE_VERSION_2 = RecallMessage | Enclose | Enclosed


class State(Enum):
    """The stage of a connection. Each state before SHARING is named for what it awaits from the peer."""

    HANDSHAKE = auto()
    HELLO = auto()
    REVEAL = auto()
    OFFER = auto()
    PROOF = auto()
    SHARING = auto()


class Session:
    """Owns one connection's channel, challenge and proofs, for use by one thread at a time.

    Pass incoming bytes to `receive`, and write out what `data_to_send` returns.
    """

    # These two are set on entering the OFFER state.
    _overlap: Overlap
    _inquiries: Inquiries

    def __init__(
        self,
        key: SecretKey,
        grants: Iterable[Grant],
        *,
        dialler: bool,
        random: Random,
        clock: Clock,
        access: Callable[[], Access] = Access,
        topics: Callable[[], InquiryTopics] = InquiryTopics,
    ) -> None:
        self._key = key
        self.grants = list(grants)
        self._dialler = dialler
        self._random = random
        self._clock = clock
        self._access = access
        self._topics = topics
        self._has_no_match = False  # The peer has sent `NoMatch`.
        self._denied: set[Grant] = set()
        self._channel = Channel(dialler=dialler, random=random)
        self._draw = ChallengeExchange(random)
        self._codec = Codec()
        self._incoming = Unframer(_LENGTH_SIZE, limits.MAX_FRAME)
        self.state = State.HANDSHAKE
        self.version = 1  # This is the newest protocol version that both sides are known to speak.
        self.peer: bytes | None = None
        self.queued_bytes = 0
        self._greeted_at = 0
        self.round_trip = 0  # This is how long a round trip took while the grants were proved.

    @property
    def handshake_hash(self) -> bytes:
        return self._channel.handshake_hash or b""

    @property
    def buffered_bytes(self) -> int:
        """Returns the size of the message that the peer has begun and not finished."""
        return self._incoming.buffered_bytes

    def receive(self, data: bytes) -> Iterator[Event]:
        """Takes bytes from the peer, and yields the events that they complete.

        Raises `PeerError` or `Disconnected`, after which only `say_bye` and `data_to_send` may be used.
        """
        try:
            for plaintext in self._channel.receive_lazily(data):
                if self.state is State.HANDSHAKE:
                    self._queue(Hello(VERSIONS, self._draw.commitment))
                    self.state, self._greeted_at = State.HELLO, self._clock()
                for body in self._incoming.feed(plaintext):
                    yield from self._handle(self._codec.decode(body))
        except Invalid as error:
            raise PeerError(str(error)) from None

    def offer(self, grants: Iterable[Grant]) -> list[Shared]:
        """Offers a larger set of grants, and returns the newly shared pairs.

        A grant cannot be withdrawn, except by ending the connection.
        """
        self.grants = list(grants)
        if self.state in (State.HANDSHAKE, State.HELLO, State.REVEAL):
            return []
        if self.version > 1:
            self._inquiries.topics = self._topics()
        self._queue(self._overlap.offer(self.grants, self._random, self._inquiries.hashes()))
        return self._show_proofs([])

    @property
    def has_new_topics(self) -> bool:
        """Returns True if a new offer would tell a peer that shares a space of news to inquire about."""
        if self.state is not State.SHARING or self.version == 1:
            return False
        topics = self._topics()
        return topics != self._inquiries.topics and bool(topics.offered or self._inquiries.topics.offered)

    def reply(self, reply: Reply) -> None:
        """Answers the `Inquired` event that was yielded last."""
        self._queue(reply)

    def send(self, message: AfterProof | RecallMessage) -> None:
        assert self.state is State.SHARING, "the peer has proved nothing"
        assert self._speaks(message), "the peer would not know it"
        self._queue(message)

    def ping(self, port: int) -> None:
        self.send(Ping(self._clock(), port))

    def deny(self, lapsed: LapsedGrant) -> None:
        """Queues a `Denial` that tells the peer why its grant gives no access.

        Any revocation that is attached concerns the peer's own chain, so it reveals nothing about others.
        """
        if lapsed.lapse is Lapse.SUCCEEDED:  # The connection is about to end, since the grant was offered.
            return
        access, capability = self._access(), lapsed.capability
        revocation = next((found.signed for found in access.revocations.deciding(capability)), None)
        named: set[str] = set()
        if lapsed.lapse is Lapse.NOT_IN_GROUP:
            named = access.groups.named_below(capability.receiver, Rule.SIGN)
        within = sorted(map(self._hash_group, groups_among(named)))[: limits.MAX_WITHIN]
        self._queue(Denial(capability.id, lapsed.lapse, revocation, tuple(within)))

    def say_bye(self, reason: str) -> None:
        """Queues a `Bye`, unless the handshake is unfinished."""
        if self.handshake_hash:
            self._queue(Bye(reason[:200]))

    def data_to_send(self) -> bytes:
        self.queued_bytes = 0
        return self._channel.data_to_send()

    def _handle(self, message: Message) -> Iterable[Event]:
        match self.state, message:
            case State.SHARING, _ if isinstance(message, _WHILE_SHARING) and self._speaks(message):
                return [message]
            case _, Bye(reason):
                raise ClosedByPeer(reason)
            case State.HELLO, Hello(versions, commitment):
                if not (common := set(versions) & set(VERSIONS)):
                    raise PeerError("no protocol version in common; upgrade willowd on both devices")
                self.version = max(common)
                self._queue(Reveal(self._draw.reveal(commitment)))
                self.state = State.REVEAL
            case State.REVEAL, Reveal(nonce):
                challenges = self._draw.finish(nonce, self.handshake_hash, dialler=self._dialler)
                self._overlap = Overlap(self._key, challenges, dialler=self._dialler)
                self._inquiries = Inquiries(self._key, challenges, self._overlap)
                self.state = State.OFFER
                return self.offer(self.grants)
            case State.OFFER, Offer() as offer:
                self.state = State.PROOF
                self._take_offer(offer)
                self._show_proofs([])
                if not self._overlap.shown:
                    self._queue(NoMatch())
            case State.PROOF | State.SHARING, Offer() as offer:
                self._take_offer(offer)
                return self._show_proofs([])
            case State.PROOF, NoMatch():
                self._has_no_match = True
                self._end_if_nothing_matches()
            case State.PROOF | State.SHARING, Inquiry() as inquiry if self.version > 1:
                inquired, in_return = self._inquiries.take_inquiry(inquiry, self._access(), self._clock())
                for own in in_return:
                    self._queue(own)
                return [inquired]
            case State.PROOF | State.SHARING, Reply() as reply:
                return self._take_reply(reply)
            case State.PROOF | State.SHARING, Proof() as proof:
                verdict = self._overlap.take_proof(proof, self._access(), self._clock())
                if not isinstance(verdict, LapsedGrant):
                    return self._show_proofs(verdict)
                self.deny(verdict)
                return [verdict]
            case State.PROOF | State.SHARING, Denial() as denial:
                return self._take_denial(denial)
            case State.PROOF, _ if self._overlap.lapsed:
                raise PeerError(self._overlap.lapsed[-1].lapse.text)
            case _:
                raise PeerError(f"{type(message).__name__} is out of order")
        return []

    def _speaks(self, message: Message) -> bool:
        return self.version > 1 or not isinstance(message, _SINCE_VERSION_2)

    def _take_offer(self, offer: Offer) -> None:
        self._overlap.take_offer(offer)
        for inquiry in self._inquiries.after_offer(offer.hashes, self._access(), self._clock()):
            self._queue(inquiry)

    def _take_reply(self, reply: Reply) -> Iterator[Replied]:
        yield self._inquiries.take_reply(reply)
        self._end_if_nothing_matches()

    def _end_if_nothing_matches(self) -> None:
        if self._has_no_match and not self._overlap.shown and not self._inquiries.awaits_reply:
            raise NoSharedSpace("no space in common")

    def _take_denial(self, denial: Denial) -> Iterator[Denied]:
        grant = next((grant for grant in self._overlap.shown if grant.read.id == denial.capability), None)
        revocation = denial.revocation
        if grant is None or grant in self._denied:
            raise PeerError("a denial is for nothing that was shown")
        if revocation is not None and not Revocations([Revocation.unchecked(revocation)]).revokes(grant.read):
            raise PeerError("a denial rests on the revocation of another grant")
        self._denied.add(grant)
        known = {version.group for version in self._access().groups}
        within = frozenset(group for group in known if self._hash_group(group) in denial.within)
        yield Denied(grant, denial.lapse, revocation, within)
        if self._denied.issuperset(self._overlap.shown):
            raise ClosedByPeer(denial.lapse.text)

    def _hash_group(self, group: bytes) -> bytes:
        """Hashes a group's id for this connection, so that only a peer that knows the id can recognise it."""
        return digest(b"willowd group within" + self.handshake_hash + group)

    def _show_proofs(self, shared: list[Shared]) -> list[Shared]:
        """Queues the proofs that are due, and returns `shared` with the pairs that they complete.

        The first shared pair moves the session to SHARING.
        """
        for proof, more in self._overlap.proofs_due(self._access(), self._clock()):
            self._queue(proof)
            shared += more
        if shared:
            if self.state is not State.SHARING:  # Each side has waited for the other twice.
                self.round_trip = max(0, self._clock() - self._greeted_at) // 2
            self.state = State.SHARING
            self.peer = shared[0].proved.device
        return shared

    def _queue(self, message: Message) -> None:
        kind, body = self._codec.encode_in_parts(message)
        self._channel.send((1 + len(body)).to_bytes(_LENGTH_SIZE) + kind)
        self._channel.send(body)
        # A chunk counts at its uncompressed size, or one turn could read gigabytes that compress well.
        self.queued_bytes += len(message.data if isinstance(message, Chunk) else body)
