"""Group files: a group's versions as text, perhaps with something to sign."""

import re

from capabilities import cbor
from capabilities.approvals import Approval, Petition
from capabilities.cbor import Bytes32
from capabilities.errors import Invalid
from capabilities.group_versions import SignedVersion
from willowd.errors import UserError
from willowd.formats import ids

MAX_FILE = 16 * 1024 * 1024

# The first digit is the format's version. Base32 has neither, so text around a file does no harm.
_NAME, _VERSION, _END = "willowdgroup", "1", "0"
_BLOCK = re.compile(rf"{_NAME}{_VERSION}([a-z2-7]*){_END}")
_WIDTH = 76


class GroupFile(cbor.Shape, frozen=True):
    name: str  # the writer's name for the group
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
    """Copies of one file that different people have signed may stand one after another."""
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
    subjects = {(file.group, file.petition, file.proposal and file.proposal.id) for file in (one, other)}
    if len(subjects) > 1:
        raise UserError("this file holds several group files about different things; give them one at a time")
    return GroupFile(
        one.name,
        one.group,
        one.versions + other.versions,
        one.proposal and other.proposal and one.proposal.with_signatures(other.proposal.signatures),
        one.petition,
        one.approvals + other.approvals,
    )
