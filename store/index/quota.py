"""The room that a device gives to the spaces that it mirrors."""

from store.database import Database
from store.model.records import MAX_RECORD
from store.state.spaces import Spaces

# What an entry costs in the index, besides its record.
ENTRY_BYTES = 1024
# How far beyond the quota the records of known paths may go. Or a full mirror could hear of no deletion.
MARGIN = 0.1


class Quota:
    """Counts records, stored content and content that is being fetched."""

    def __init__(self, database: Database, spaces: Spaces) -> None:
        self._db = database
        self._spaces = spaces
        self.limit = 0
        self._used: int | None = None  # at most, since counting takes a pass over the index
        self._is_exact = False
        self.gains = 0  # how often room has been made

    def take(self, size: int, margin: float = 0) -> bool:
        """Call it inside a transaction of the index, and store what it allows before the next call."""
        if self._used is None or (self._used + size > self.limit and not self._is_exact):
            self._used, self._is_exact = self.used(), True
        if self._used + size > self.limit * (1 + margin):
            return False
        self._used += size
        return True

    @property
    def is_short(self) -> bool:
        """Whether one more record may not fit."""
        return self.used() + ENTRY_BYTES + MAX_RECORD > self.limit

    def note_change(self) -> None:
        """What was counted may have been replaced since."""
        self._is_exact = False

    def note_freed(self) -> None:
        self.note_change()
        self.gains += 1

    def used(self) -> int:
        return sum(self.used_by(space.namespace) for space in self._spaces.all() if space.is_mirror)

    def used_by(self, namespace: bytes) -> int:
        return int(
            self._db.value(
                "SELECT (SELECT total(size) FROM copies WHERE namespace = ?1)"
                f" + (SELECT total({ENTRY_BYTES} + length(record) + iif(wanted.seq, size, 0)) FROM entries e"
                " LEFT JOIN wanted ON entry = e.seq WHERE namespace = ?1)",
                namespace,
            )
        )
