"""A peer that says exactly what a test tells it to, and keeps all that it is sent."""

import random

from capabilities import cbor
from capabilities.access import Access
from capabilities.areas import encode_area
from capabilities.keys import digest
from capabilities.proofs import claim
from capabilities.tokens import sign_entry
from protocol.challenge import Challenges
from protocol.errors import Disconnected, PeerError
from protocol.framing import Unframer, frame
from protocol.messages import (
    Chunk,
    Codec,
    Entries,
    Fetch,
    Hello,
    Listing,
    Missing,
    Offer,
    Proof,
    Request,
    Reveal,
    Span,
    SyncMessage,
    pack_entries,
)
from protocol.noise import Channel
from protocol.overlap import Overlap
from protocol.session import VERSIONS
from store.model.content import EMPTY
from store.model.records import Record, record_path
from willowd.merging.meta import Kind, Meta
from willowd.replication.factory import open_exchange

FILE = Meta(Kind.FILE)


class Rogue:
    def __init__(self, node, *, dialler=True):
        self.node = node
        self.dialler = dialler
        self.random = random.Random(f"rogue {node.name} {dialler}").randbytes
        self.exchange = open_exchange(node.device, "rogue", dialler=not dialler)
        self.channel = Channel(dialler=dialler, random=self.random)
        self.nonce = self.random(32)
        self.codec = Codec()
        self.heard = []
        self.wire = b""
        self.plaintext = b""
        self.ending = None
        self._frames = Unframer(4, 2**30)
        self.pump()

    def say(self, *messages):
        """Returns what is heard in reply."""
        before = len(self.heard)
        self.channel.send(self.frames(*messages))
        self.pump()
        return self.heard[before:]

    def frames(self, *messages):
        return b"".join(part for message in messages for part in frame(self.codec.encode(message)))

    def pump(self):
        quiet = 0
        while self.ending is None and quiet < 3:
            try:
                output = self.exchange.turn(self.channel.data_to_send())
            except (PeerError, Disconnected) as ending:
                self.ending = ending
                output = self.exchange.closing_bytes(ending)
                self.exchange.close()
            self.node.work()
            plaintext = b"".join(self.channel.receive(output))
            self.wire += output
            self.plaintext += plaintext
            self.heard += map(self.codec.decode, self._frames.feed(plaintext))
            quiet = 0 if output else quiet + 1

    def last(self, kind):
        return [message for message in self.heard if isinstance(message, kind)][-1]

    def draw(self, versions=VERSIONS):
        self.say(Hello(versions, digest(self.nonce)))
        drawn = bytes(a ^ b for a, b in zip(self.nonce, self.last(Reveal).nonce, strict=True))
        self.take_challenge(drawn)
        self.say(Reveal(self.nonce))
        return self

    def take_challenge(self, drawn):
        inverted = bytes(byte ^ 0xFF for byte in drawn)
        own, peer = (drawn, inverted) if self.dialler else (inverted, drawn)
        self.challenges = Challenges(own, peer, self.channel.handshake_hash)

    def offer(self, *grants):
        if not grants:
            return self.say(Offer(()))
        return self.say(Overlap(None, self.challenges, dialler=self.dialler).offer(grants, self.random))

    def proof(self, key, capability, access=None):
        binding = self.challenges.own + self.challenges.handshake_hash
        made = claim(key, capability, binding, access or Access(), 0)
        return Proof(made.capability, made.signature, made.membership)

    def enter(self, key, grant, access=None):
        """All that an honest holder does to be let in."""
        self.draw().offer(grant)
        self.say(self.proof(key, grant.read, access))
        return self

    def list(self, namespace, area):
        return self.say(Listing(self.span(namespace, area), ()))

    def span(self, namespace, area):
        return Span(namespace, encode_area(area), b"", b"\xff")

    def fetch(self, entry_id, chunk_hash):
        """The chunk's bytes, if they are served."""
        replies = self.say(Fetch((Request(entry_id, chunk_hash),)))
        [reply] = [message for message in replies if isinstance(message, Chunk | Missing)]
        return reply.data if isinstance(reply, Chunk) else None

    def push(self, *entries):
        return self.say(*pack_entries(entries))

    @property
    def entries(self):
        return [signed for m in self.heard if isinstance(m, Entries) for signed in m.unpack()]

    @property
    def sync_messages(self):
        return [message for message in self.heard if isinstance(message, SyncMessage)]


def record(key, timestamp, content=EMPTY, meta=FILE):
    return cbor.encode(Record(((key.public, timestamp),), (), content, cbor.encode(meta)))


def authored(key, capability, path, timestamp, content=EMPTY, meta=FILE):
    return sign_entry(key, capability, record_path(path), timestamp, record(key, timestamp, content, meta))
