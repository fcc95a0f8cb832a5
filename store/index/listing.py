"""A quick pass over all the live entries below a directory, for listings and their totals."""

from collections.abc import Iterator
from itertools import groupby

from msgspec import Struct

from capabilities.paths import Path, key_range, path_of_key
from store.database import Database
from store.index.entry_rows import IN_SPACE

# One query reads this many rows, so that it holds the lock for a few milliseconds.
_BATCH = 1000

_SQL = f"""
    SELECT key, author, size, timestamp, coalesce(opened, record) FROM entries e
    WHERE {IN_SPACE} AND (key, author) > (?, ?) AND key < ? AND live ORDER BY key, author LIMIT ?
"""
_LAST_AUTHOR = 2**63 - 1


class LiveRecord(Struct, frozen=True, gc=False):
    """A live entry's record, not yet decoded, with the size of its content and the entry's time."""

    size: int
    timestamp: int
    payload: bytes


def live_below(index: Database, namespace: bytes, parent: Path) -> Iterator[tuple[Path, list[LiveRecord]]]:
    """Yields each path below `parent` that has live entries, in order, with their records."""

    def rows() -> Iterator[tuple[bytes, int, int, bytes, bytes]]:
        (key, upper), author = key_range(parent), _LAST_AUTHOR
        while batch := index.rows(_SQL, namespace, key, author, upper, _BATCH):
            yield from batch
            key, author = batch[-1][:2]

    for key, found in groupby(rows(), lambda row: row[0]):
        yield path_of_key(key), [LiveRecord(size, int.from_bytes(at), data) for *_, size, at, data in found]
