"""The channel: Noise_NN_25519_ChaChaPoly_SHA256 over a byte stream."""

import hashlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from capabilities.keys import Random
from protocol.errors import PeerError
from protocol.framing import Unframer, frame

# Exactly 32 bytes, so Noise takes it as the first hash unchanged.
NOISE_NAME = b"Noise_NN_25519_ChaChaPoly_SHA256"
PROLOGUE = b"willowd"

_KEY_SIZE = 32
_TAG_SIZE = 16
_LENGTH_SIZE = 2
_MAX_MESSAGE = 65535
_MAX_PLAINTEXT = _MAX_MESSAGE - _TAG_SIZE


class _Cipher:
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
    """Encrypts, but proves nobody's identity. That is done inside, bound to `handshake_hash`."""

    def __init__(self, *, dialler: bool, random: Random) -> None:
        self._dialler = dialler
        self._secret = X25519PrivateKey.from_private_bytes(random(_KEY_SIZE))
        self._public = self._secret.public_key().public_bytes_raw()
        # The exact size of the first message, so that another program is noticed at once.
        self._incoming = Unframer(_LENGTH_SIZE, _KEY_SIZE + (_TAG_SIZE if dialler else 0))
        self._outgoing = frame(self._public, _LENGTH_SIZE) if dialler else []
        self._unsealed = bytearray()
        self._sending: _Cipher | None = None
        self._receiving: _Cipher | None = None
        self.handshake_hash: bytes | None = None

    def receive(self, data: bytes) -> list[bytes]:
        """The plaintexts that `data` completes. The handshake's is empty."""
        plaintexts = []
        for message in self._incoming.feed(data):
            if self._receiving is None:
                self._shake_hands(bytes(message))
                plaintexts.append(b"")
            else:
                plaintexts.append(self._receiving.decrypt(message))
        return plaintexts

    def send(self, plaintext: bytes) -> None:
        """Encrypts as soon as a message is full, while its bytes are still in the processor's cache."""
        rest = memoryview(plaintext)
        while len(rest) >= (room := _MAX_PLAINTEXT - len(self._unsealed)):
            self._seal(self._unsealed + rest[:room] if self._unsealed else rest[:room])
            self._unsealed, rest = bytearray(), rest[room:]
        self._unsealed += rest

    def data_to_send(self) -> bytes:
        if self._unsealed:
            self._seal(self._unsealed)
        data, self._outgoing, self._unsealed = b"".join(self._outgoing), [], bytearray()
        return data

    def _seal(self, plaintext: bytearray | memoryview) -> None:
        assert self._sending is not None, "the handshake is not finished"
        self._outgoing += frame(self._sending.encrypt(plaintext), _LENGTH_SIZE)

    def _shake_hands(self, message: bytes) -> None:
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
