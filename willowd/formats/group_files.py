"""Group files: a group's versions as text, optionally with a proposal or a petition to sign."""

import re

from capabilities import cbor
from capabilities.approvals import Approval, Petition
from capabilities.cbor import Bytes32
from capabilities.errors import Invalid
from capabilities.group_versions import SignedVersion
from willowd.errors import UserError
from willowd.formats import ids

MAX_FILE = 16 * 1024 * 1024

# Base32 uses neither 1 nor 0, so these digits delimit a file even when other text surrounds it.
_NAME = "willowdgroup"
_VERSION = "1"
_END = "0"
_BLOCK = re.compile(rf"{_NAME}{_VERSION}([a-z2-7]*){_END}")
_WIDTH = 76


class GroupFile(cbor.Shape, frozen=True):
    """The content of a group file."""

    name: str  # This is what the file's author calls the group.
    group: Bytes32
    versions: tuple[SignedVersion, ...]
    proposal: SignedVersion | None = None
    petition: Petition | None = None
    approvals: tuple[Approval, ...] = ()

    def text(self) -> str:
        line = _NAME + _VERSION + ids.to_text(cbor.encode(self)) + _END
        return "\n".join(line[at : at + _WIDTH] for at in range(0, len(line), _WIDTH))


_decode: cbor.Decoder[GroupFile] = cbor.Decoder(GroupFile)


def parse_group_file(pasted: str) -> GroupFile:
    """Parses a pasted group file, or raises `UserError`.

    The text may hold several copies of one file, signed by different people. Their signatures are merged.
    """
    text = ids.tidy(pasted)
    blocks = [ids.from_text(block) for block in _BLOCK.findall(text)]
    if _NAME + _VERSION not in text:
        if re.search(rf"{_NAME}[2-9]", text):
            raise UserError("this file was made by a newer willowd; upgrade willowd and try again")
        raise UserError(
            "that is not a group file; give one from 'willowd group export', 'group request' or 'approve'"
        )
    if len(blocks) < text.count(_NAME + _VERSION) or None in blocks:
        raise UserError("this group file is cut off or altered; have it sent again, as an attachment")
    try:
        first, *others = [_decode(block) for block in blocks if block is not None]
        for other in others:
            first = _merge(first, other)
        for approval in first.approvals:
            approval.verify()
        if first.proposal:
            first.proposal.verify()
    except Invalid as error:
        raise UserError(f"this group file is not valid ({error}); ask for a new one") from None
    return first


def _merge(one: GroupFile, other: GroupFile) -> GroupFile:
    if _subject(one) != _subject(other):
        raise UserError("this file holds several group files about different things; give them one at a time")
    proposal = None
    if one.proposal and other.proposal:
        proposal = one.proposal.with_signatures(other.proposal.signatures)
    return GroupFile(
        one.name,
        one.group,
        one.versions + other.versions,
        proposal,
        one.petition,
        one.approvals + other.approvals,
    )


def _subject(file: GroupFile) -> tuple[bytes, Petition | None, bytes | None]:
    """Returns the parts that must be equal in all copies of one file."""
    return file.group, file.petition, file.proposal.id if file.proposal else None
