"""Entries as rows of the index."""

from capabilities.entries import position_of
from capabilities.keys import KEY_SIZE
from capabilities.meadowcap import is_sealed
from capabilities.paths import path_of_key
from capabilities.tokens import AuthorisedEntry, Opened, SignedEntry
from store.database import Row
from store.model.records import file_path, record_path
from store.model.stored_entry import StoredEntry

# What follows a file's key in its entry's position: the empty component, two zeros, the subspace.
POSITION_TAIL = 2 + 2 + KEY_SIZE

COLUMNS = (
    "e.seq, e.id, e.namespace, e.position, e.timestamp, e.live, e.copy, e.doubted,"
    " (SELECT encoded FROM capabilities WHERE id = e.capability), e.encoded, e.signature, e.record,"
    " e.countersignature, e.sealed_position, e.opened, e.secret"
)


def entry_of(row: Row) -> StoredEntry:
    (
        seq,
        entry_id,
        namespace,
        position,
        timestamp,
        live,
        copy,
        quarantined,
        *signed,
        sealed,
        opened,
        secret,
    ) = row
    path, subspace = path_of_key(position[:-POSITION_TAIL]), position[-KEY_SIZE:]
    return StoredEntry(
        namespace,
        path,
        subspace,
        int.from_bytes(timestamp),
        seq,
        entry_id,
        bool(live),
        copy,
        SignedEntry(*signed),
        bool(quarantined),
        opened and Opened(path, opened, secret),
        opened and path_of_key(sealed[:-POSITION_TAIL]),
    )


def newly_stored(authorised: AuthorisedEntry, seq: int, copy: int | None) -> StoredEntry:
    entry, opened, path = authorised.entry, authorised.opened, file_path(authorised.entry.path)
    origin = entry.namespace, opened.path if opened else path, entry.subspace, entry.timestamp
    sealed_path = path if opened else None
    return StoredEntry(*origin, seq, authorised.id, True, copy, authorised.signed, False, opened, sealed_path)


def row_of(authorised: AuthorisedEntry, seq: int, capability: int, size: int, copy: int | None) -> Row:
    entry, signed, opened = authorised.entry, authorised.signed, authorised.opened
    place = seq, authorised.id, entry.namespace, stored_position(authorised), entry.timestamp.to_bytes(8)
    token = capability, signed.entry, signed.signature, signed.payload, signed.countersignature
    sealed = entry.position if is_sealed(entry.namespace) else None
    hidden = (opened.payload, opened.secret) if opened else (None, None)
    return *place, *token, authorised.rank, 0, size, 1, copy, sealed, *hidden


def stored_position(authorised: AuthorisedEntry) -> bytes:
    """By the path in clear, where this device has it."""
    entry, opened = authorised.entry, authorised.opened
    return position_of(record_path(opened.path), entry.subspace) if opened else entry.position
