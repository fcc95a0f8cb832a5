"""Conversions between entries and rows of the table `entries`."""

from capabilities.meadowcap import is_sealed
from capabilities.paths import Path, path_key, path_of_key
from capabilities.revocation import UNRANKED
from capabilities.tokens import AuthorisedEntry, Opened
from store.database import Row
from store.index.numbers import NUMBER, value_of
from store.index.schema import PREFIX
from store.model.records import file_path
from store.model.stored_entry import Standing, StoredEntry

# This is the rank of an entry from a predecessor. No revocation needs one this high, so it never stands.
NEVER_STANDS = UNRANKED + 1

CAPABILITY = "(SELECT encoded FROM capabilities WHERE id = e.capability)"
COLUMNS = (
    f"e.seq, e.id, substr({value_of('e.space')}, 1, 32), e.key, {value_of('e.author')}, e.timestamp, e.live,"
    f" e.copy, {CAPABILITY}, e.signature, e.record, e.countersignature, e.doubted,"
    " e.sealed_key, e.opened, e.secret"
)
# This condition takes a namespace as its parameter.
IN_SPACE = f"e.space = {NUMBER}"
# This is about the size of the encoded entry and its record. The encoding has a path and 112 bytes or so.
SIGNED_BYTES = "112 + length(coalesce(e.sealed_key, e.key)) + length(e.record)"

_STANDINGS = tuple(Standing)


def has_id(value: str) -> str:
    """Returns an SQL condition that the entry `e` has an id. It uses `value` twice."""
    return f"substr(e.id, 1, {PREFIX}) = substr({value}, 1, {PREFIX}) AND e.id = {value}"


# A query selects from this to get the entries with the ids that `Database.among` is given.
WITH_IDS = f"(VALUES {{}}) CROSS JOIN entries e ON {has_id('column1')}"


def aside_namespace(namespace: bytes) -> bytes:
    """Returns the name of the space that a space's set-aside entries are stored in.

    No query about the space then finds them, and each has a slot apart from the entry that stands in its
    place. They can still be found by id, so their content is kept, fetched and served like any other.
    """
    return namespace + b"aside"


def entry_of(row: Row) -> StoredEntry:
    """Returns the entry for a row that ends with `COLUMNS`."""
    seq, entry_id, namespace, key, author, timestamp, live, copy = row[-16:-8]
    capability, signature, record, countersignature, standing, sealed_key, opened, secret = row[-8:]
    path = path_of_key(key)
    return StoredEntry(
        namespace,
        path,
        author,
        int.from_bytes(timestamp),
        seq,
        entry_id,
        bool(live),
        copy,
        capability,
        signature,
        record,
        countersignature,
        _STANDINGS[standing],
        Opened(path, opened, secret) if opened else None,
        path_of_key(sealed_key) if opened else None,
    )


def newly_stored(authorised: AuthorisedEntry, seq: int, copy: int | None) -> StoredEntry:
    """Returns an entry as it would be read back just after being stored, without a query."""
    entry, signed, opened = authorised.entry, authorised.signed, authorised.opened
    return StoredEntry(
        entry.namespace,
        opened.path if opened else entry.path[:-1],
        entry.subspace,
        entry.timestamp,
        seq,
        authorised.id,
        True,
        copy,
        signed.capability,
        signed.signature,
        signed.payload,
        signed.countersignature,
        Standing.STANDS,
        opened,
        entry.path[:-1] if opened else None,
    )


def row_of(entry: StoredEntry, space: int, capability: int, author: int, size: int, rank: int) -> Row:
    """Returns the row to insert for an entry, given the numbers of its space, capability and author."""
    opened = entry.opened
    return (
        entry.seq,
        space,
        capability,
        author,
        size,
        entry.copy,
        int(entry.live),
        int(entry.standing),
        rank,
        entry.id,
        path_key(entry.path),
        entry.timestamp.to_bytes(8),
        entry.signature,
        entry.payload,
        entry.countersignature,
        path_key(entry.sealed_path or entry.path) if is_sealed(entry.namespace) else None,
        opened.payload if opened else None,
        opened.secret if opened else None,
    )


def stored_path(authorised: AuthorisedEntry) -> Path:
    """Returns the file's path that an entry is indexed by, which is in clear if that is known."""
    return authorised.opened.path if authorised.opened else file_path(authorised.entry.path)
