"""The command `pack`, which writes what one receiver may read to a file."""

import os
from collections.abc import Generator, Iterable, Iterator

from capabilities.grants import Grant
from capabilities.keys import is_group
from capabilities.paths import Path, encode_path
from capabilities.proofs import ProvedGrant, claim
from protocol import pack as packs
from protocol.briefing import pack_news
from protocol.messages import Account, Chunk, Message, Ready, pack_entries
from store.model.content import REF
from store.model.stored_entry import StoredEntry
from store.peer.audit_writer import AuditWriter
from store.peer.view import View
from store.state.spaces import Space
from willowd.commands.output_files import check_directory_of, write_whole
from willowd.commands.parties import find_party, party_text
from willowd.commands.pausing import check_runs
from willowd.commands.targets import find_granted, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import count_text, size_text, target_text
from willowd.reports.done import Done

# The log is flushed before each block of this size is written to the pack.
_BLOCK = 4 * 1024 * 1024
_CHUNKS_AT_ONCE = 32


def pack(device: LocalDevice, target: str, file: str, receiver: str) -> Done:
    space, path, granted = find_granted(device, target)
    check_runs(device, space.name)
    key = find_party(device, receiver)
    if key == device.key.public or is_group(key):
        raise UserError("a pack is for one other device; give --for the output of 'willowd id' there")
    _check_destination(file)
    refresh(device, space, path)
    device.grant_manager.maintain()
    audit_writer = AuditWriter(device.store, "a pack", device.clock)
    view = View(device.store, audit_writer, device.clock)
    own = [] if granted is None else _open(device, view, space, granted, key)
    if not own:
        raise UserError(
            f"this device knows of no current grant that lets {party_text(device, key)} and itself read "
            f"{target_text(space.name, path)}; give one with 'willowd grant', "
            "or first sync with that device once"
        )
    writer, contents = packs.Writer(key, device.random), _Contents(view)
    claims = (
        claim(device.key, grant.read, writer.binding, device.store.access_store.access, device.clock())
        for grant in own
    )
    cover = packs.Cover(tuple(claims), encode_path(granted or ()))
    write_whole(file, _logged(audit_writer, writer.pieces(cover, contents.messages())))
    size = os.path.getsize(file)
    hints = [
        f"packed {count_text(contents.files, 'file')} for {party_text(device, key)}, in {size_text(size)}; "
        "it takes them with 'willowd unpack FILE'"
    ]
    if contents.lacking:
        hints.append(f"the content of {count_text(contents.lacking, 'more file')} is not on this device")
    return Done(hints=hints)


class _Contents:
    """Produces one pack's messages and counts its files. It reads only through the view, as a peer does."""

    def __init__(self, view: View) -> None:
        self._view = view
        self.files = self.lacking = 0

    def messages(self) -> Iterator[Message]:
        view = self._view
        accounts = [Account(key, encode_path(path)) for key, path in view.accounts()]
        yield from pack_news([*view.notices().values(), *accounts])
        yield from pack_entries(entry.signed for entry in view.everything())
        for entry in view.everything():
            if entry.live and entry.sent_content.size:
                yield Ready((entry.id,))
                is_whole = yield from self._chunks(entry)
                self.files += is_whole
                self.lacking += not is_whole

    def _chunks(self, entry: StoredEntry) -> Generator[Chunk, None, bool]:
        """Yields an entry's chunks, and returns whether all of them were here.

        Each list of chunks comes before those that it lists, which is the order that a download asks in.
        """
        refs = entry.sent_content.refs
        for depth in reversed(range(entry.sent_content.depth + 1)):
            hashes = [chunk_hash for chunk_hash, _ in REF.iter_unpack(refs)]
            distinct, pieces = list(dict.fromkeys(hashes)), {}
            for start in range(0, len(distinct), _CHUNKS_AT_ONCE):
                some = distinct[start : start + _CHUNKS_AT_ONCE]
                for chunk_hash, data in zip(
                    some, self._view.chunks([(entry.id, h) for h in some]), strict=True
                ):
                    if data is None:
                        return False
                    pieces[chunk_hash] = data if depth else b""
                    yield Chunk(data)
            refs = b"".join(map(pieces.__getitem__, hashes))
        return True


def _open(device: LocalDevice, view: View, space: Space, path: Path, receiver: bytes) -> list[Grant]:
    """Widens the view to what both devices may read, and returns this device's grants that were used.

    The receiver need not prove its grants, because only its key opens the pack.
    """
    known, now = device.store.access_store.known, device.clock()
    theirs = [
        ProvedGrant(read, receiver)
        for read in device.store.reads(space)
        if known.access.lapse(read, receiver, (), now) is None
    ]
    own = [
        grant
        for grant in space.grants
        if known.access.lapse(grant.read, device.key.public, known.access.approvals, now) is None
    ]
    used = []
    for grant in own:
        # Each call opens an area of the view, so none may be left out.
        opened = [view.widen(grant, proved, path) for proved in theirs]
        if any(opened):
            used.append(grant)
    return used


def _logged(audit_writer: AuditWriter, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Regroups the pieces into blocks, and flushes the log before it yields each."""
    block = bytearray()
    for piece in pieces:
        block += piece
        if len(block) >= _BLOCK:
            audit_writer.flush()
            yield bytes(block)
            block.clear()
    audit_writer.flush()
    yield bytes(block)


def _check_destination(file: str) -> None:
    check_directory_of(file)
    if os.path.lexists(file) and not (os.path.isfile(file) and _is_spare(file)):
        raise UserError(f"{file} exists, and is no pack; name a new file")


def _is_spare(file: str) -> bool:
    """Returns whether the file may be overwritten, because it is empty or is a pack."""
    with open(file, "rb") as stream:
        return stream.read(len(packs.NAME)) in (b"", packs.NAME)
