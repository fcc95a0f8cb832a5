"""Packs: one side of a sync, written as a file that is encrypted to its receiver.

A pack holds the magic, the stream's key in a sealed box, the stream's header, and then encrypted frames. The
first frame is a `Cover`, messages follow, and the last frame is empty.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Annotated

from msgspec import Meta
from nacl import bindings as sodium
from nacl.exceptions import CryptoError

from capabilities import cbor
from capabilities.cbor import Shape
from capabilities.errors import Malformed
from capabilities.keys import KEY_SIZE, Random, SecretKey, box_for, digest
from capabilities.proofs import Claim
from protocol import limits
from protocol.framing import frame
from protocol.messages import Codec, Message

NAME = b"willowdpack"
MAGIC = NAME + b"1\n"  # The digit is the version of the format.

_BOX_SIZE = KEY_SIZE + sodium.crypto_box_SEALBYTES
_HEADER_SIZE = sodium.crypto_secretstream_xchacha20poly1305_HEADERBYTES
_OVERHEAD = sodium.crypto_secretstream_xchacha20poly1305_ABYTES
_FINAL = sodium.crypto_secretstream_xchacha20poly1305_TAG_FINAL
_LENGTH_SIZE = 4


class NotAPack(Malformed):
    """The file does not begin with a pack's magic."""


class NewerPack(Malformed):
    """The pack has a newer format than this program reads."""


class ForAnother(Malformed):
    """The pack is for another device, or its sealed box is damaged. The two cases look the same."""


class Cover(Shape, frozen=True):
    """A pack's first frame: its maker's proofs, and the path of its entries as capabilities name it."""

    claims: Annotated[tuple[Claim, ...], Meta(min_length=1, max_length=limits.MAX_PROOFS)]
    path: bytes


_decode_cover: cbor.Decoder[Cover] = cbor.Decoder(Cover)


class Writer:
    """Owns the encryption stream of one pack, for use by one thread. Claims must be signed over `binding`."""

    def __init__(self, receiver: bytes, random: Random) -> None:
        key = random(KEY_SIZE)
        self._stream = sodium.crypto_secretstream_xchacha20poly1305_state()
        header = sodium.crypto_secretstream_xchacha20poly1305_init_push(self._stream, key)
        self._opening = MAGIC + box_for(receiver, key) + header
        self.binding = _binding(receiver, self._opening)

    def pieces(self, cover: Cover, messages: Iterable[Message]) -> Iterator[bytes]:
        """Yields the bytes of the whole pack. It may be called only once."""
        yield self._opening + self._seal(cbor.encode(cover))
        yield from map(self._seal, map(Codec().encode, messages))
        yield self._seal(b"", _FINAL)

    def _seal(self, body: bytes, tag: int = 0) -> bytes:
        sealed = sodium.crypto_secretstream_xchacha20poly1305_push(self._stream, body, None, tag)
        return b"".join(frame(sealed, _LENGTH_SIZE))


class Reader:
    """Owns the decryption stream of one pack, for use by one thread.

    Every fault in the pack raises `Malformed` or one of its subclasses.
    """

    def __init__(self, key: SecretKey, read: Callable[[int], bytes]) -> None:
        """Reads the pack up to its cover. `read(n)` must return n bytes, or fewer only at the end."""
        self._read = read
        magic = read(len(MAGIC))
        if magic != MAGIC:
            version = magic[len(NAME) : len(NAME) + 1]
            if magic.startswith(NAME) and b"2" <= version <= b"9":
                raise NewerPack
            if magic and MAGIC.startswith(magic[:8]):
                raise Malformed("it is cut off or altered")
            raise NotAPack
        box, header = self._take(_BOX_SIZE), self._take(_HEADER_SIZE)
        try:
            secret = key.unbox(box)
        except Malformed:
            raise ForAnother from None
        self._stream = sodium.crypto_secretstream_xchacha20poly1305_state()
        sodium.crypto_secretstream_xchacha20poly1305_init_pull(self._stream, header, secret)
        self.binding = _binding(key.public, MAGIC + box + header)
        self.cover = _decode_cover(self._next() or b"")

    def messages(self) -> Iterator[Message]:
        return map(Codec().decode, iter(self._next, None))

    def _next(self) -> bytes | None:
        """Returns the next frame's plaintext, or None at the final frame."""
        length = int.from_bytes(self._take(_LENGTH_SIZE))
        if not _OVERHEAD <= length <= limits.MAX_FRAME + _OVERHEAD:
            raise Malformed("it is altered")
        try:
            body, tag = sodium.crypto_secretstream_xchacha20poly1305_pull(self._stream, self._take(length))
        except CryptoError:
            raise Malformed("it is altered") from None
        if tag == _FINAL and self._read(1):
            raise Malformed("it goes on after its end")
        return None if tag == _FINAL else body

    def _take(self, count: int) -> bytes:
        if len(data := self._read(count)) < count:
            raise Malformed("it is cut off")
        return data


def _binding(receiver: bytes, opening: bytes) -> bytes:
    """Returns the value that a pack's claims sign in place of a challenge and a handshake hash.

    It is shorter than those two, so a claim from a pack is never valid on a connection.
    """
    return digest(receiver + opening)
