"""Device ids, and the checksummed base32 that ids and tickets are written in."""

import base64
import re
import unicodedata
from collections.abc import Iterable

from capabilities.keys import KEY_SIZE, digest
from willowd.errors import UserError

# With its checksum an id has 35 bytes, which base32 writes as exactly 56 characters.
_CHECKSUM_SIZE = 3
# A short id has 80 bits, which is too many for anyone to make a key that shares another device's.
_SHORT_LENGTH = 16
_SHORT_ID = re.compile(f"[a-zA-Z2-7]{{{_SHORT_LENGTH}}}")

THIS_DEVICE = "this device"


def to_text(data: bytes) -> str:
    """Returns the bytes and their checksum in lower-case base32 with no padding."""
    return base64.b32encode(data + digest(data)[:_CHECKSUM_SIZE]).decode().rstrip("=").lower()


def from_text(text: str) -> bytes | None:
    """Decodes the output of `to_text`. Returns None for a wrong checksum or any other spelling."""
    try:
        data = base64.b32decode(text + "=" * (-len(text) % 8), casefold=True)[:-_CHECKSUM_SIZE]
    except ValueError:
        return None
    return data if to_text(data) == text else None


def short(id_text: str) -> str:
    """Returns the beginning of an id, which stands for it on any device that knows the whole."""
    return id_text[:_SHORT_LENGTH]


def is_short(text: str) -> bool:
    return bool(_SHORT_ID.fullmatch(text))


def from_beginning(text: str, lengths: Iterable[int]) -> bytes | None:
    """Decodes the output of `to_text` at the start of a text, if it has one of these lengths."""
    letters = re.split("[^a-z2-7]", text, maxsplit=1)[0]
    decoded = base64.b32decode(letters + "a" * (-len(letters) % 8), casefold=True)
    for length in lengths:
        end = length * 5 // 8
        data = decoded[: max(0, end - _CHECKSUM_SIZE)]
        if digest(data)[:_CHECKSUM_SIZE] == decoded[len(data) : end] and to_text(data) == text[:length]:
            return data
    return None


def rule_text(rule: str) -> str:
    """Returns a group's rule with each member written as the id that users see elsewhere."""
    return re.sub(r"\w+:(\w+)", lambda member: to_text(bytes.fromhex(member[1])), rule)


def tidy(pasted: str) -> str:
    """Returns the text in lower case with only its ASCII letters and digits.

    This drops what mail and chat programs add: line breaks, quote marks and invisible characters.
    """
    # One character can normalise to 18, so a long text is taken in slices.
    slices = (pasted[at : at + 65536] for at in range(0, len(pasted), 65536))
    return "".join("".join(words_in(part)) for part in slices)


def words_in(pasted: str) -> list[str]:
    """Returns each run of ASCII letters and digits, in lower case."""
    return re.findall(r"[a-z0-9]+", unicodedata.normalize("NFKC", pasted).lower())


def parse_id(pasted: str) -> bytes:
    key = from_text(tidy(pasted))
    if key is None or len(key) != KEY_SIZE:
        raise UserError(
            "that id is mistyped or cut off; paste all that 'willowd id' prints on the other device"
        )
    return key
