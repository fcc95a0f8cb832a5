"""One end of a connection, from the first byte to proved grants.

    HANDSHAKE --Noise--> HELLO --Hello--> REVEAL --Reveal--> OFFER --Offer--> PROOF --Proof--> SHARING
                                                                                `--NoMatch--> strangers

Each arrow is what the peer sends. Offers and proofs may go on in SHARING, and only there do sync
messages pass, in either direction.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto

from capabilities.errors import Invalid
from capabilities.grants import Grant
from capabilities.keys import Random, SecretKey
from capabilities.timestamps import Clock
from protocol import limits
from protocol.challenge import Draw
from protocol.errors import Dismissed, PeerError, Strangers
from protocol.framing import Unframer, frame
from protocol.messages import (
    Bye,
    Hello,
    Message,
    NoMatch,
    Offer,
    Ping,
    Proof,
    Reveal,
    SyncMessage,
    decode_message,
    encode_message,
)
from protocol.noise import Channel
from protocol.overlap import Overlap, Shared

VERSIONS = (1,)

Event = Shared | SyncMessage


class State(Enum):
    HANDSHAKE = auto()
    HELLO = auto()
    REVEAL = auto()
    OFFER = auto()
    PROOF = auto()
    SHARING = auto()


class Session:
    _overlap: Overlap  # from OFFER on

    def __init__(
        self, key: SecretKey, grants: Iterable[Grant], *, dialler: bool, random: Random, clock: Clock
    ) -> None:
        self._key = key
        self.grants = list(grants)
        self._dialler = dialler
        self._random = random
        self._clock = clock
        self._channel = Channel(dialler=dialler, random=random)
        self._draw = Draw(random)
        self._incoming = Unframer(4, limits.MAX_FRAME)
        self._outgoing: list[bytes] = []
        self.state = State.HANDSHAKE
        self.peer: bytes | None = None
        self.queued_bytes = 0

    @property
    def handshake_hash(self) -> bytes:
        return self._channel.handshake_hash or b""

    def receive(self, data: bytes) -> Iterator[Event]:
        """Raises `PeerError` or `Parted`, after which only `say_bye` and `data_to_send` may be used."""
        plaintext = self._channel.receive(data)
        if self.state is State.HANDSHAKE and self.handshake_hash:
            self._queue(Hello(VERSIONS, self._draw.commitment))
            self.state = State.HELLO
        try:
            for body in self._incoming.feed(plaintext):
                yield from self._handle(decode_message(body))
        except Invalid as error:
            raise PeerError(str(error)) from None

    def offer(self, grants: Iterable[Grant]) -> list[Shared]:
        """Offers a grown set of grants. To withdraw one, end the connection."""
        self.grants = list(grants)
        if self.state in (State.HANDSHAKE, State.HELLO, State.REVEAL):
            return []
        self._queue(self._overlap.offer(self.grants, self._random))
        return self._show_proofs([])

    def send(self, message: SyncMessage | Ping) -> None:
        assert self.state is State.SHARING, "the peer has proved nothing"
        self._queue(message)

    def say_bye(self, reason: str) -> None:
        if self.handshake_hash:
            self._queue(Bye(reason[:200]))

    def data_to_send(self) -> bytes:
        self._channel.send(b"".join(self._outgoing))
        self._outgoing, self.queued_bytes = [], 0
        return self._channel.data_to_send()

    def _handle(self, message: Message) -> Iterable[Event]:
        match self.state, message:
            case _, Bye(reason):
                raise Dismissed(reason)
            case State.HELLO, Hello(versions, commitment):
                if not set(versions) & set(VERSIONS):
                    raise PeerError("no protocol version in common; upgrade willowd on both devices")
                self._queue(Reveal(self._draw.reveal(commitment)))
                self.state = State.REVEAL
            case State.REVEAL, Reveal(nonce):
                challenges = self._draw.finish(nonce, self.handshake_hash, dialler=self._dialler)
                self._overlap = Overlap(self._key, challenges, dialler=self._dialler)
                self.state = State.OFFER
                return self.offer(self.grants)
            case State.OFFER, Offer() as offer:
                self.state = State.PROOF
                self._overlap.take_offer(offer)
                self._show_proofs([])
                if not self._overlap.shown:
                    self._queue(NoMatch())
            case State.PROOF | State.SHARING, Offer() as offer:
                self._overlap.take_offer(offer)
                return self._show_proofs([])
            case State.PROOF, NoMatch():
                if not self._overlap.shown:
                    raise Strangers("no space in common")
            case State.PROOF | State.SHARING, Proof() as proof:
                return self._show_proofs(self._overlap.take_proof(proof, self._clock()))
            case State.SHARING, Ping():
                pass
            case State.SHARING, _ if isinstance(message, SyncMessage):
                return [message]
            case State.PROOF, _ if self._overlap.expired:
                raise PeerError("the grant has expired by the other device's clock")
            case _:
                raise PeerError(f"{type(message).__name__} is out of order")
        return []

    def _show_proofs(self, shared: list[Shared]) -> list[Shared]:
        for proof, more in self._overlap.proofs_due():
            self._queue(proof)
            shared += more
        if shared:
            self.state = State.SHARING
            self.peer = shared[0].proved.capability.receiver
        return shared

    def _queue(self, message: Message) -> None:
        body = encode_message(message)
        self._outgoing += frame(body)
        self.queued_bytes += len(body)
