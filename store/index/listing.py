"""A quick pass over all the live entries below a directory, for listings and their totals."""

from collections.abc import Iterator
from itertools import groupby

from msgspec import Struct

from capabilities.paths import Path, key_range, path_of_key
from store.database import Database
from store.index.entry_rows import POSITION_TAIL
from store.model.records import record_path

# One query reads this many rows, so that it holds the lock for a few milliseconds.
_BATCH = 1000

_SQL = """
    SELECT position, size, timestamp, coalesce(opened, record) FROM entries
    WHERE namespace = ? AND position > ? AND position < ? AND live ORDER BY position LIMIT ?
"""


class LiveRecord(Struct, frozen=True, gc=False):
    """A live entry's record, not yet decoded, with the size of its content and the entry's time."""

    size: int
    timestamp: int
    payload: bytes


def live_below(index: Database, namespace: bytes, parent: Path) -> Iterator[tuple[Path, list[LiveRecord]]]:
    """Yields each path below `parent` that has live entries, in order, with their records."""

    def rows() -> Iterator[tuple[bytes, int, bytes, bytes]]:
        lower, upper = key_range(record_path(parent))[1], key_range(parent)[1]
        while batch := index.rows(_SQL, namespace, lower, upper, _BATCH):
            yield from batch
            lower = batch[-1][0]

    for key, found in groupby(rows(), lambda row: row[0][:-POSITION_TAIL]):
        yield path_of_key(key), [LiveRecord(size, int.from_bytes(at), data) for _, size, at, data in found]
