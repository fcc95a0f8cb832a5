"""Strict CBOR for messages, records and tickets, checked against a declared shape."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Generic, NoReturn, TypeVar

import cbor2
import msgspec

from capabilities.errors import Malformed

# No shape in this project nests deeper than this.
MAX_DEPTH = 8

Bytes32 = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Bytes64 = Annotated[bytes, msgspec.Meta(min_length=64, max_length=64)]
Natural = Annotated[int, msgspec.Meta(ge=0)]

T = TypeVar("T")


class Shape(msgspec.Struct, frozen=True, array_like=True):
    """The base of structs that are encoded as a CBOR array of their fields. Field order is a format."""


class _NoTags(Mapping[int, Any]):
    """A mapping of tag decoders that refuses every CBOR tag. cbor2 consults it before its own decoders."""

    def __getitem__(self, tag: int) -> NoReturn:
        raise Malformed("CBOR tags are not allowed")

    def __iter__(self) -> Iterator[int]:
        return iter(())

    def __len__(self) -> int:
        return 0


_NO_TAGS = _NoTags()


def encode(value: Shape) -> bytes:
    return cbor2.dumps(msgspec.to_builtins(value, builtin_types=(bytes,)))


def plain(data: bytes) -> object:
    """Decodes CBOR into plain Python values.

    Raises `Malformed` for tags, indefinite lengths, duplicate keys and nesting beyond `MAX_DEPTH`.
    """
    try:
        return cbor2.loads(
            data,
            semantic_decoders=_NO_TAGS,
            max_depth=MAX_DEPTH,
            allow_indefinite=False,
            allow_duplicate_keys=False,
            strict_hashable_types=True,
        )
    except cbor2.CBORDecodeError as error:
        raise Malformed(f"bad CBOR: {error}") from None


class Decoder(Generic[T]):
    """Decodes CBOR into one `Shape` class, or into a union of tagged ones. Any thread may use it."""

    def __init__(self, shape: Any) -> None:
        self._shape = shape

    def unchecked(self, data: bytes) -> T:
        """Decodes without the strict checks. `data` must come from `encode` or have passed them before."""
        value: T = msgspec.convert(cbor2.loads(data), self._shape, builtin_types=(bytes,))
        return value

    def __call__(self, data: bytes) -> T:
        """Decodes untrusted bytes. Raises `Malformed` unless they are the canonical encoding of a value."""
        try:
            value = msgspec.convert(plain(data), self._shape, builtin_types=(bytes,))
        except msgspec.ValidationError as error:
            raise Malformed(f"bad CBOR: {error}") from None
        # cbor2 ignores trailing bytes and msgspec ignores extra fields. Encoding again detects both.
        if encode(value) != data:
            raise Malformed("bad CBOR: not canonical")
        checked: T = value
        return checked
