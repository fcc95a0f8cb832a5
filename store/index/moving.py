"""Moving a recovered space's rows in the index to its successor."""

from capabilities.revocation import UNRANKED
from store.database import Database
from store.index.entry_rows import aside_namespace
from store.model.stored_entry import Standing

# The rows of these tables mean the same in the successor, because their paths are in clear.
_TABLES = ("copies", "history", "aside", "forks", "unsettled", "deferred", "problems", "notices")
# No revocation needs a rank this high, so an entry that has it never stands.
_NEVER_STANDS = UNRANKED + 1


def has_rows(index: Database, namespace: bytes) -> bool:
    """Returns True if the index has entries or copies of a space."""
    sql = (
        "SELECT EXISTS (SELECT 1 FROM entries WHERE namespace IN (?1, ?2))"
        " OR EXISTS (SELECT 1 FROM copies WHERE namespace = ?1)"
    )
    return bool(index.value(sql, namespace, aside_namespace(namespace)))


def move_rows(index: Database, old: bytes, new: bytes) -> None:
    """Gives a space's content and history to its successor, where its entries are then in quarantine."""
    with index.transaction():
        in_old = "(SELECT seq FROM entries WHERE namespace IN (?, ?))"
        for table in ("wanted", "handovers", "aside_elsewhere"):
            index.run(f"DELETE FROM {table} WHERE entry IN {in_old}", old, aside_namespace(old))
        sql = "UPDATE OR IGNORE entries SET namespace = ?, doubted = ?, rank = ? WHERE namespace = ?"
        index.run(sql, new, Standing.QUARANTINED.value, _NEVER_STANDS, old)
        index.run(sql, aside_namespace(new), Standing.SET_ASIDE.value, _NEVER_STANDS, aside_namespace(old))
        index.run("DELETE FROM entries WHERE namespace IN (?, ?)", old, aside_namespace(old))
        for table in _TABLES:
            index.run(f"UPDATE OR REPLACE {table} SET namespace = ? WHERE namespace = ?", new, old)
