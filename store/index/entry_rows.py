"""Conversions between entries and rows of the table `entries`."""

from capabilities.entries import position_of
from capabilities.keys import KEY_SIZE
from capabilities.meadowcap import is_sealed
from capabilities.paths import path_of_key
from capabilities.revocation import UNRANKED
from capabilities.tokens import AuthorisedEntry, Opened, SignedEntry
from store.database import Row
from store.model.records import file_path, record_path
from store.model.stored_entry import Standing, StoredEntry

# In a position, this many bytes follow the file's key: the empty component, two zeros and the subspace.
POSITION_TAIL = 2 + 2 + KEY_SIZE

# This is the rank of an entry from a predecessor. No revocation needs one this high, so it never stands.
NEVER_STANDS = UNRANKED + 1

COLUMNS = (
    "e.seq, e.id, e.namespace, e.position, e.timestamp, e.live, e.copy, e.doubted,"
    " (SELECT encoded FROM capabilities WHERE id = e.capability), e.encoded, e.signature, e.record,"
    " e.countersignature, e.sealed_position, e.opened, e.secret"
)


_STANDINGS = tuple(Standing)


def aside_namespace(namespace: bytes) -> bytes:
    """Returns what the column `namespace` holds for a space's set-aside entries.

    No query about the space then finds them, and each has a slot apart from the entry that stands in its
    place. They can still be found by id, so their content is kept, fetched and served like any other.
    """
    return namespace + b"aside"


def entry_of(row: Row) -> StoredEntry:
    """Returns the entry for a row that was selected with `COLUMNS`."""
    (
        seq,
        entry_id,
        namespace,
        position,
        timestamp,
        live,
        copy,
        standing,
        *signed,
        sealed,
        opened,
        secret,
    ) = row
    path, subspace = path_of_key(position[:-POSITION_TAIL]), position[-KEY_SIZE:]
    return StoredEntry(
        namespace[:KEY_SIZE],
        path,
        subspace,
        int.from_bytes(timestamp),
        seq,
        entry_id,
        bool(live),
        copy,
        SignedEntry(*signed),
        _STANDINGS[standing],
        Opened(path, opened, secret) if opened else None,
        path_of_key(sealed[:-POSITION_TAIL]) if opened else None,
    )


def newly_stored(authorised: AuthorisedEntry, seq: int, copy: int | None) -> StoredEntry:
    """Returns an entry as it would be read back just after being stored, without a query."""
    entry, opened, path = authorised.entry, authorised.opened, file_path(authorised.entry.path)
    origin = entry.namespace, opened.path if opened else path, entry.subspace, entry.timestamp
    sealed_path = path if opened else None
    return StoredEntry(
        *origin, seq, authorised.id, True, copy, authorised.signed, Standing.STANDS, opened, sealed_path
    )


def row_of(authorised: AuthorisedEntry, seq: int, capability: int, size: int, copy: int | None) -> Row:
    """Returns the row to insert for an entry, which is live and not in quarantine."""
    entry, signed, opened = authorised.entry, authorised.signed, authorised.opened
    place = seq, authorised.id, entry.namespace, stored_position(authorised), entry.timestamp.to_bytes(8)
    token = capability, signed.entry, signed.signature, signed.payload, signed.countersignature
    sealed = entry.position if is_sealed(entry.namespace) else None
    hidden = (opened.payload, opened.secret) if opened else (None, None)
    return *place, *token, authorised.rank, 0, size, 1, copy, sealed, *hidden


def aside_row_of(authorised: AuthorisedEntry, seq: int, capability: int, size: int) -> Row:
    """Returns the row to insert for an entry that is set aside as it arrives."""
    row = row_of(authorised, seq, capability, size, None)
    namespace, is_live = aside_namespace(authorised.entry.namespace), 0
    return *row[:2], namespace, *row[3:11], Standing.SET_ASIDE.value, size, is_live, *row[14:]


def stored_position(authorised: AuthorisedEntry) -> bytes:
    """Returns the position that an entry is indexed by, which uses the clear path if that is known."""
    entry, opened = authorised.entry, authorised.opened
    return position_of(record_path(opened.path), entry.subspace) if opened else entry.position
