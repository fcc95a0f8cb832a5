"""Strict CBOR, checked against a declared shape: for messages, records and tickets."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Generic, NoReturn, TypeVar

import cbor2
import msgspec

from capabilities.errors import Malformed

# No shape of ours nests deeper.
MAX_DEPTH = 8

Bytes32 = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Bytes64 = Annotated[bytes, msgspec.Meta(min_length=64, max_length=64)]
Natural = Annotated[int, msgspec.Meta(ge=0)]

T = TypeVar("T")


class Shape(msgspec.Struct, frozen=True, array_like=True):
    """Encoded as an array of its fields, in order."""


class _NoTags(Mapping[int, Any]):
    """cbor2 asks this mapping before its own tag decoders, so raising here shuts them all."""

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
    """With no tags, no indefinite lengths, no key twice and little depth."""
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
    def __init__(self, shape: Any) -> None:
        """`shape` is a `Shape` class, or a union of tagged ones."""
        self._shape = shape

    def trusting(self, data: bytes) -> T:
        """For what has been through `__call__` or `encode`."""
        value: T = msgspec.convert(cbor2.loads(data), self._shape, builtin_types=(bytes,))
        return value

    def __call__(self, data: bytes) -> T:
        try:
            value = msgspec.convert(plain(data), self._shape, builtin_types=(bytes,))
        except msgspec.ValidationError as error:
            raise Malformed(f"bad CBOR: {error}") from None
        # Both libraries pass over what follows the part they need.
        if encode(value) != data:
            raise Malformed("bad CBOR: not canonical")
        checked: T = value
        return checked
