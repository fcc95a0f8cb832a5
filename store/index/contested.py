"""Finds the paths at which records compete, without decoding any."""

from capabilities.paths import Path, key_range, path_of_key
from store.database import Database
from store.index.entry_rows import IN_SPACE

_BEYOND = "CAST(substr(e.key, 1, length(e.key) - 1) || x'02' AS BLOB)"


def contested_paths(index: Database, namespace: bytes, prefix: Path, *, only_wanted: bool) -> set[Path]:
    """Returns the paths at and below `prefix` that have a live entry, and another at or below them.

    With `only_wanted` it looks just at the entries whose content is to be fetched, and not at all of them.
    """
    source = "wanted CROSS JOIN entries e ON e.seq = entry" if only_wanted else "entries e"
    sql = (
        f"SELECT e.key FROM {source} WHERE {IN_SPACE} AND e.key >= ? AND e.key < ? AND e.live"
        " AND EXISTS (SELECT 1 FROM entries o WHERE o.space = e.space"
        f" AND o.key >= e.key AND o.key < {_BEYOND} AND o.seq != e.seq AND o.live)"
    )
    return {path_of_key(key) for (key,) in index.rows(sql, namespace, *key_range(prefix))}
