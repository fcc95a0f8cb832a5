"""Ed25519 keys and BLAKE3 digests. Public keys are plain bytes."""

from collections.abc import Callable
from functools import lru_cache

from blake3 import blake3
from nacl.bindings import crypto_core_ed25519_is_valid_point, crypto_sign, crypto_sign_open
from nacl.exceptions import BadSignatureError, CryptoError
from nacl.public import SealedBox
from nacl.signing import SigningKey, VerifyKey

from capabilities.errors import Malformed

KEY_SIZE = 32
SIGNATURE_SIZE = 64
DIGEST_SIZE = 32

Random = Callable[[int], bytes]
"""A source of randomness takes a count and returns that many unpredictable bytes."""


class SecretKey:
    """Owns an Ed25519 key pair. It never changes, so any thread may use it."""

    def __init__(self, seed: bytes) -> None:
        self._key = SigningKey(seed)
        self.seed = seed
        self.public = bytes(self._key.verify_key)

    def sign(self, message: bytes) -> bytes:
        return crypto_sign(message, self.seed + self.public)[:SIGNATURE_SIZE]

    def unbox(self, box: bytes) -> bytes:
        """Decrypts a box that `box_for` made for this key. Raises `Malformed` for any other."""
        try:
            return SealedBox(self._key.to_curve25519_private_key()).decrypt(box)
        except CryptoError:
            raise Malformed("a box is not for this device, or is damaged") from None


def box_for(receiver: bytes, message: bytes) -> bytes:
    """Encrypts a message for `receiver` as a libsodium sealed box, which does not identify its sender."""
    try:
        return SealedBox(VerifyKey(receiver).to_curve25519_public_key()).encrypt(message)
    except CryptoError:
        raise Malformed("the receiver's id is no key") from None


def verifies(key: bytes, message: bytes, signature: bytes) -> bool:
    """Returns True if the signature is valid. Small-order keys and non-canonical signatures are refused."""
    if len(key) != KEY_SIZE or len(signature) != SIGNATURE_SIZE:
        return False
    try:
        crypto_sign_open(signature + message, key)
    except BadSignatureError:
        return False
    return True


@lru_cache(maxsize=4096)
def is_group(identifier: bytes) -> bool:
    """Returns True if the id is a group's and not a device's.

    A group's id is salted until it is not a valid public key, so telling them apart needs no lookup.
    """
    return not crypto_core_ed25519_is_valid_point(identifier)


def digest(data: bytes | memoryview) -> bytes:
    return blake3(data).digest()
