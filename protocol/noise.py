"""The encrypted channel: Noise_NN_25519_ChaChaPoly_SHA256 over a byte stream."""

import hashlib
from collections.abc import Iterator

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from capabilities.keys import Random
from protocol.errors import PeerError
from protocol.framing import Unframer, frame

# The name is exactly 32 bytes long, so Noise uses it unchanged as the first hash.
NOISE_NAME = b"Noise_NN_25519_ChaChaPoly_SHA256"
PROLOGUE = b"willowd"

_KEY_SIZE = 32
_TAG_SIZE = 16
_LENGTH_SIZE = 2
_MAX_MESSAGE = 65535
_MAX_PLAINTEXT = _MAX_MESSAGE - _TAG_SIZE


class _Cipher:
    """Owns the key and the nonce counter for one direction, for use by one thread at a time."""

    def __init__(self, key: bytes) -> None:
        self._aead = ChaCha20Poly1305(key)
        self._count = 0

    def encrypt(self, plaintext: bytes | bytearray | memoryview, associated: bytes = b"") -> bytes:
        return self._aead.encrypt(self._next_nonce(), plaintext, associated)

    def decrypt(self, ciphertext: bytes | memoryview, associated: bytes = b"") -> bytes:
        try:
            return self._aead.decrypt(self._next_nonce(), ciphertext, associated)
        except InvalidTag:
            raise PeerError("a message failed to decrypt") from None

    def _next_nonce(self) -> bytes:
        nonce = bytes(4) + self._count.to_bytes(8, "little")
        self._count += 1
        return nonce


class Channel:
    """Owns one connection's handshake, ciphers and buffers, for use by one thread at a time.

    It encrypts but authenticates nobody. Identity is proved inside it, bound to `handshake_hash`.
    """

    def __init__(self, *, dialler: bool, random: Random) -> None:
        self._dialler = dialler
        self._secret = X25519PrivateKey.from_private_bytes(random(_KEY_SIZE))
        self._public = self._secret.public_key().public_bytes_raw()
        # The first limit is the exact size of the handshake message, so that another protocol fails at once.
        self._incoming = Unframer(_LENGTH_SIZE, _KEY_SIZE + (_TAG_SIZE if dialler else 0))
        self._outgoing = frame(self._public, _LENGTH_SIZE) if dialler else []
        self._plaintext: list[memoryview] = []  # These pieces make up the next message.
        self._queued = 0
        self._sending: _Cipher | None = None
        self._receiving: _Cipher | None = None
        self.handshake_hash: bytes | None = None

    def receive(self, data: bytes) -> list[bytes]:
        """Returns the plaintext of each message that `data` completes. The handshake gives an empty one."""
        return list(self.receive_lazily(data))

    def receive_lazily(self, data: bytes) -> Iterator[bytes]:
        """Yields what `receive` returns, so that each plaintext is used while it is in the CPU cache."""
        for message in self._incoming.feed(data):
            if self._receiving is None:
                self._finish_handshake(bytes(message))
                yield b""
            else:
                yield self._receiving.decrypt(message)

    def send(self, plaintext: bytes) -> None:
        """Queues plaintext for `data_to_send`.

        Each Noise message is encrypted as soon as it is full, while its bytes are still in the CPU cache.
        """
        rest = memoryview(plaintext)
        while len(rest) >= (room := _MAX_PLAINTEXT - self._queued):
            self._plaintext.append(rest[:room])
            self._encrypt()
            rest = rest[room:]
        if rest:
            self._plaintext.append(rest)
            self._queued += len(rest)

    def data_to_send(self) -> bytes:
        """Encrypts any queued plaintext, and returns all the bytes that are waiting to be sent."""
        if self._plaintext:
            self._encrypt()
        data = b"".join(self._outgoing)
        self._outgoing = []
        return data

    def _encrypt(self) -> None:
        assert self._sending is not None, "the handshake is not finished"
        plaintext = self._plaintext[0] if len(self._plaintext) == 1 else b"".join(self._plaintext)
        self._plaintext, self._queued = [], 0
        self._outgoing += frame(self._sending.encrypt(plaintext), _LENGTH_SIZE)

    def _finish_handshake(self, message: bytes) -> None:
        theirs, tag = message[:_KEY_SIZE], message[_KEY_SIZE:]
        try:
            shared = self._secret.exchange(X25519PublicKey.from_public_bytes(theirs))
        except ValueError:
            raise PeerError("the handshake has a bad key") from None
        first, second = (self._public, theirs) if self._dialler else (theirs, self._public)
        # The empty string is the first message's payload.
        transcript = _mix(NOISE_NAME, PROLOGUE, first, b"", second)
        chaining_key, key = _derive(NOISE_NAME, shared)
        if self._dialler:
            _Cipher(key).decrypt(tag, transcript)
        else:
            tag = _Cipher(key).encrypt(b"", transcript)
            self._outgoing += frame(self._public + tag, _LENGTH_SIZE)
        outward, inward = map(_Cipher, _derive(chaining_key, b""))
        self._sending, self._receiving = (outward, inward) if self._dialler else (inward, outward)
        self.handshake_hash = _mix(transcript, tag)
        self._incoming.limit = _MAX_MESSAGE


def _mix(transcript: bytes, *additions: bytes) -> bytes:
    for addition in additions:
        transcript = hashlib.sha256(transcript + addition).digest()
    return transcript


def _derive(chaining_key: bytes, material: bytes) -> tuple[bytes, bytes]:
    keys = HKDF(SHA256(), 2 * _KEY_SIZE, salt=chaining_key, info=b"").derive(material)
    return keys[:_KEY_SIZE], keys[_KEY_SIZE:]
