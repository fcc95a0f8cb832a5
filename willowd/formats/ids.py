"""Device ids, and the checksummed base32 that ids and tickets are written in."""

import base64
import re
import unicodedata

from capabilities.keys import KEY_SIZE, digest
from willowd.errors import UserError

# Makes an id 35 bytes, which base32 writes as 56 characters with none to spare.
_CHECKSUM_SIZE = 3


def to_text(data: bytes) -> str:
    return base64.b32encode(data + digest(data)[:_CHECKSUM_SIZE]).decode().rstrip("=").lower()


def from_text(text: str) -> bytes | None:
    try:
        data = base64.b32decode(text + "=" * (-len(text) % 8), casefold=True)[:-_CHECKSUM_SIZE]
    except ValueError:
        return None
    return data if to_text(data) == text else None


def rule_text(rule: str) -> str:
    """With ids as people see them everywhere else."""
    return re.sub(r"\w+:(\w+)", lambda member: to_text(bytes.fromhex(member[1])), rule)


def tidy(pasted: str) -> str:
    """Drops what mail programs and chats add: line breaks, quote marks, invisible characters."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", pasted).lower())


def parse_id(pasted: str) -> bytes:
    key = from_text(tidy(pasted))
    if key is None or len(key) != KEY_SIZE:
        raise UserError(
            "that id is mistyped or cut off; paste all that 'willowd id' prints on the other device"
        )
    return key
