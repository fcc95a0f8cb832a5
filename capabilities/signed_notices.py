"""The base class of notices that begin with their signature."""

from functools import cached_property
from typing import ClassVar, Self

from msgspec.structs import replace

from capabilities import cbor
from capabilities.cbor import Bytes64, Shape
from capabilities.errors import Unauthorised
from capabilities.keys import SIGNATURE_SIZE, SecretKey, digest, verifies

UNSIGNED = bytes(SIGNATURE_SIZE)


class SignedNotice(Shape, frozen=True, dict=True):
    """A notice whose id covers every field except the signature."""

    # These bytes precede all that is hashed or signed, so that a signature has no other use.
    context: ClassVar[bytes] = b"willowd notice"

    signature: Bytes64

    @cached_property
    def id(self) -> bytes:
        return digest(self.context + cbor.encode(replace(self, signature=UNSIGNED)))

    def signed_by(self, key: SecretKey) -> Self:
        return replace(self, signature=key.sign(self.context + self.id))

    def check_signer(self, signer: bytes) -> None:
        """Raises `Unauthorised` unless `signer` has signed the notice."""
        if not verifies(signer, self.context + self.id, self.signature):
            raise Unauthorised("a notice has a wrong signature")
