"""Recovery files: the key that can name a successor to a space, and the owner's grants, as text."""

import os
import re
import unicodedata
from contextlib import suppress
from typing import Annotated

from msgspec import Meta
from nacl import pwhash
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from capabilities import cbor
from capabilities.cbor import Bytes32, Natural
from capabilities.errors import Invalid
from capabilities.grants import read_capability
from capabilities.key_news import Mark
from capabilities.keys import Random
from capabilities.meadowcap import Capability
from capabilities.recovery import RecoveryKey
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import decode_typed

MAX_FILE = 16 * 1024 * 1024
MAX_PASSPHRASE = 1024

# Base32 uses neither 1 nor 0, so these digits delimit a file even when other text surrounds it.
_NAME = "willowdrecovery"
_VERSION = "1"
_END = "0"
_BLOCK = re.compile(rf"{_NAME}{_VERSION}([a-z2-7]*){_END}")
_WIDTH = 76
_HEADING = (
    "# Whoever has this file can take over a space. Keep it away from the device that owns the space.\n"
    "# If that device is lost, run 'willowd recover FILE' on another that has the whole space.\n"
)
# These costs of Argon2id are part of the format.
_PASSES = 3
_MEMORY = 64 * 1024 * 1024


class ListedGrant(cbor.Shape, frozen=True):
    """A grant, on terms that mean the same in a space and in its successor."""

    receiver: Bytes32
    path: tuple[bytes, ...]  # This is in clear.
    write: bool
    end: Natural | None
    mirror: bool
    # These are its read capabilities in the space and its predecessors, with the newest last.
    reads: Annotated[tuple[bytes, ...], Meta(min_length=1)]
    name: str | None  # This is what the owner calls the receiver.

    @property
    def read(self) -> Capability:
        return read_capability(self.reads[-1])


class RecoveryFile(cbor.Shape, frozen=True):
    """The content of a recovery file."""

    seed: Bytes32
    name: str  # This is what the owner calls the space.
    announcement: RecoveryKey
    grants: tuple[ListedGrant, ...]
    revoked: tuple[Mark, ...] = ()  # These grants were revoked, which the recovering device may not hear.

    def text(self, passphrase: str, random: Random) -> str:
        """Returns the file's text. It is encrypted unless the passphrase is empty."""
        envelope = _Envelope(None, cbor.encode(self))
        if passphrase:
            salt = random(pwhash.argon2id.SALTBYTES)
            box = _box(passphrase, salt).encrypt(envelope.content, random(SecretBox.NONCE_SIZE))
            envelope = _Envelope(salt, bytes(box))
        line = _NAME + _VERSION + ids.to_text(cbor.encode(envelope)) + _END
        return _HEADING + "".join(f"{line[at : at + _WIDTH]}\n" for at in range(0, len(line), _WIDTH))


class _Envelope(cbor.Shape, frozen=True):
    """The content of a recovery file, which is encrypted if there is a salt."""

    salt: Annotated[bytes, Meta(min_length=16, max_length=16)] | None
    content: bytes


_decode_envelope: cbor.Decoder[_Envelope] = cbor.Decoder(_Envelope)
_decode: cbor.Decoder[RecoveryFile] = cbor.Decoder(RecoveryFile)


def read_text(file: str) -> str:
    """Reads a recovery file as editors and mail programs save it."""
    if os.path.exists(file) and not os.path.isfile(file):  # Opening a pipe could wait for ever.
        raise UserError(f"{file} is not a plain file; name the one that 'willowd recovery' wrote")
    try:
        with open(file, "rb") as stream:
            data = stream.read(MAX_FILE + 1)
    except FileNotFoundError:
        raise UserError(f"there is no file {file}; name the one that 'willowd recovery' wrote") from None
    if len(data) > MAX_FILE:
        raise UserError(
            f"{file} is too large for a recovery file; name the one that 'willowd recovery' wrote"
        )
    return decode_typed(data)


def has_passphrase(text: str) -> bool:
    return _envelope(text).salt is not None


def parse_recovery_file(text: str, passphrase: str) -> RecoveryFile:
    """Parses and decrypts a recovery file, or raises `UserError`."""
    envelope = _envelope(text)
    content = envelope.content
    if envelope.salt is not None:
        if not passphrase:
            raise UserError(
                "this recovery file has a passphrase; give it on a terminal, or with --passphrase-file"
            )
        try:
            content = _box(passphrase, envelope.salt).decrypt(content)
        except CryptoError:
            raise UserError("the passphrase is wrong; try again") from None
    try:
        found = _decode(content)
        found.announcement.verify()
        for read in (read for grant in found.grants for read in grant.reads):
            read_capability(read)
    except Invalid as error:
        raise UserError(f"this recovery file is not valid ({error}); use another copy of it") from None
    return found


def _envelope(text: str) -> _Envelope:
    tidy = ids.tidy(text)
    if _NAME + _VERSION not in tidy:
        if re.search(rf"{_NAME}[2-9]", tidy):
            raise UserError("this recovery file was made by a newer willowd; upgrade willowd and try again")
        raise UserError(
            "that is not a recovery file; name one that 'willowd recovery' wrote, or a new file for it"
        )
    for data in filter(None, map(ids.from_text, _BLOCK.findall(tidy))):
        with suppress(Invalid):
            return _decode_envelope(data)
    raise UserError("this recovery file is damaged or cut off; use another copy of it")


def _box(passphrase: str, salt: bytes) -> SecretBox:
    if len(passphrase) > MAX_PASSPHRASE:
        raise UserError(f"the passphrase has over {MAX_PASSPHRASE} characters; give a shorter one")
    # Systems differ in how they compose accented letters.
    typed = unicodedata.normalize("NFKC", passphrase).encode(errors="surrogateescape")
    return SecretBox(pwhash.argon2id.kdf(SecretBox.KEY_SIZE, typed, salt, _PASSES, _MEMORY))
