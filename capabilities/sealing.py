"""The encryption of a sealed space. Keys are derived along the path, so each opens one subtree alone.

Every constant here is part of the format.
"""

from functools import cached_property, reduce

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from capabilities.errors import Malformed
from capabilities.keys import KEY_SIZE
from capabilities.paths import Path

_NONCE_SIZE = 12
CHUNK_OVERHEAD = _NONCE_SIZE + 16

# Names and metadata are padded to multiples of these sizes, to hide their exact lengths.
_NAME_PADDING = 16
_META_PADDING = 64


def derive(key: bytes, purpose: bytes, size: int = KEY_SIZE) -> bytes:
    return HKDFExpand(SHA256(), size, purpose).derive(key)


def below(key: bytes, name: bytes) -> bytes:
    """Derives the key of the child `name` from its directory's key."""
    return derive(key, b"below " + name)


def narrow(key: bytes, path: Path) -> bytes:
    """Derives the key of a relative path from the key of the directory where it starts."""
    return reduce(below, path, key)


def seal_names(key: bytes, names: Path) -> Path:
    """Encrypts each name of a relative path. `key` is the name key of the directory where it starts."""
    sealed = []
    for depth, name in enumerate(names):
        if depth:
            key = below(key, names[depth - 1])
        sealed.append(_name_cipher(key).encrypt(pad(name), None))
    return tuple(sealed)


def open_names(key: bytes, sealed: Path) -> Path:
    """Decrypts a path that `seal_names` encrypted with `key`. Raises `Malformed` for any other."""
    names: list[bytes] = []
    for component in sealed:
        if names:
            key = below(key, names[-1])
        names.append(unpad(_decrypt(_name_cipher(key), component, None)))
    if not all(names):
        raise Malformed("a sealed name is empty")
    return tuple(names)


def lock(name_key: bytes, data: bytes) -> bytes:
    """Encrypts the content of a key note, so that only a holder of the name key can read it."""
    return AESSIV(derive(name_key, b"note", 64)).encrypt(data, None)


def unlock(name_key: bytes, locked: bytes) -> bytes:
    return _decrypt(AESSIV(derive(name_key, b"note", 64)), locked, None)


def pad(data: bytes, step: int = _NAME_PADDING) -> bytes:
    return data + b"\x80" + bytes(-(len(data) + 1) % step)


def unpad(padded: bytes, step: int = _NAME_PADDING) -> bytes:
    """Removes the padding. Only the canonical form is accepted, or two sealed paths could name one file."""
    data = padded.rstrip(b"\0")[:-1]
    if pad(data, step) != padded:
        raise Malformed("the padding is wrong")
    return data


class FileKey:
    """Owns the keys for one path in one epoch. They never change, so any thread may use it.

    Encryption is deterministic, so a small edit changes only a few sealed chunks.
    """

    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        keys = derive(secret, b"content", 80)
        self._chunk_key, self._nonce_key = keys[:32], keys[32:64]
        self.cut_seed = int.from_bytes(keys[64:72]) >> 1 | 1
        self.id = keys[72:]  # The id tells a copy's chunks under this key from those under other keys.

    def seal_chunk(self, data: bytes | memoryview) -> bytes:
        """Encrypts a chunk. The nonce is a keyed hash of the chunk, so it repeats only for equal chunks."""
        nonce = blake3(data, key=self._nonce_key).digest(_NONCE_SIZE)
        return nonce + self._chunk_cipher.encrypt(nonce, data, None)

    def open_chunk(self, sealed: bytes) -> bytes:
        try:
            return self._chunk_cipher.decrypt(sealed[:_NONCE_SIZE], memoryview(sealed)[_NONCE_SIZE:], None)
        except (InvalidTag, ValueError):
            raise Malformed("a chunk was not sealed with this file's key") from None

    def seal_meta(self, data: bytes, context: bytes) -> bytes:
        return self._meta_cipher().encrypt(pad(data, _META_PADDING), [context])

    def open_meta(self, sealed: bytes, context: bytes) -> bytes:
        return unpad(_decrypt(self._meta_cipher(), sealed, [context]), _META_PADDING)

    @cached_property
    def _chunk_cipher(self) -> ChaCha20Poly1305:
        return ChaCha20Poly1305(self._chunk_key)

    def _meta_cipher(self) -> AESSIV:
        return AESSIV(derive(self.secret, b"meta", 64))


def _name_cipher(key: bytes) -> AESSIV:
    return AESSIV(derive(key, b"names", 64))


def _decrypt(cipher: AESSIV, sealed: bytes, context: list[bytes] | None) -> bytes:
    try:
        return cipher.decrypt(sealed, context)
    except (InvalidTag, ValueError):
        raise Malformed("it was not sealed with this key") from None
