"""What a token comes to, in any format, and the names that tokens use."""

import base64
import re
from collections.abc import Callable, Sequence
from urllib.parse import quote, unquote_to_bytes

import base58
from msgspec import Struct

from capabilities.keys import KEY_SIZE
from capabilities.meadowcap import Capability
from capabilities.paths import MAX_PATH_BYTES, Path, is_prefix
from willowd.formats import ids

# Room for a UCAN of the greatest depth.
MAX_TOKEN = 16 * 1024

_ED25519 = b"\xed\x01"
_RESOURCE = re.compile(r"willowd://([a-z2-7]{56})/([a-z2-7]{26})(/[^?#]*)?")


class Refused(Exception):
    """Its text is logged and shown to the bearer, so it never quotes the token."""


class Busy(Refused):
    """The token may be good."""


class Resource(Struct, frozen=True):
    """A path in clear, under one grant, at one gateway. A later grant or another gateway has another."""

    gateway: bytes
    grant: str
    path: Path

    def __str__(self) -> str:
        return f"willowd://{ids.to_text(self.gateway)}/{self.grant}{url_path(self.path)}"

    def contains(self, other: "Resource") -> bool:
        return (self.gateway, self.grant) == (other.gateway, other.grant) and is_prefix(self.path, other.path)


class Step(Struct, frozen=True):
    """One signed part of a token. Its signer, and those before it, may revoke it."""

    id: bytes
    signer: bytes | None = None


class Right(Struct, frozen=True):
    issuer: bytes  # the root's
    resource: Resource
    steps: tuple[Step, ...]  # the root first


class Token(Struct, frozen=True):
    """Its signatures and times hold. Whether its issuer has anything to give is still to be seen."""

    rights: tuple[Right, ...]
    # Which of these paths its further conditions allow. A directory's ends in a slash.
    allows: Callable[[Sequence[str]], list[bool]] | None = None


def grant_id(read: Capability) -> str:
    return base64.b32encode(read.route[:16]).decode().rstrip("=").lower()


def parse_resource(uri: str) -> Resource | None:
    if (match := _RESOURCE.fullmatch(uri)) is None or not uri.isascii():
        return None
    gateway, path = ids.from_text(match[1]), parse_url_path((match[3] or "").encode())
    return None if gateway is None or path is None else Resource(gateway, match[2], path)


def url_path(path: Path) -> str:
    return "".join("/" + quote(name, safe="") for name in path)


def parse_url_path(raw: bytes) -> Path | None:
    """Nothing is resolved or tidied: what is not a plain list of names is no path."""
    path = tuple(map(unquote_to_bytes, raw.removesuffix(b"/").split(b"/")[1:]))
    is_plain = not any(name in (b"", b".", b"..") or b"/" in name or b"\0" in name for name in path)
    return (
        path
        if is_plain and len(raw) <= 4 * MAX_PATH_BYTES and sum(map(len, path)) <= MAX_PATH_BYTES
        else None
    )


def did_of(key: bytes) -> str:
    return "did:key:z" + base58.b58encode(_ED25519 + key).decode()


def key_of(did: str) -> bytes:
    data = from_base58(did.removeprefix("did:key:z")) if did.startswith("did:key:z") else b""
    if not data.startswith(_ED25519) or len(data) != len(_ED25519) + KEY_SIZE:
        raise Refused("a DID is not the did:key of an Ed25519 key")
    return data.removeprefix(_ED25519)


def from_base58(text: str) -> bytes:
    """Nothing, unless it is a key's or a signature's worth."""
    return base58.b58decode(text) if re.fullmatch(r"[1-9A-HJ-NP-Za-km-z]{1,100}", text) else b""


def to_base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def from_base64(text: str) -> bytes:
    """Takes one spelling only, or a revoked token could come back under another id."""
    try:
        data = base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))
    except ValueError:
        data = b""
    if to_base64(data) != text:
        raise Refused("the token is cut off or mistyped")
    return data
