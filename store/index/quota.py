"""The room that a device gives to the spaces that it mirrors."""

from store.database import Database
from store.index.numbers import number_of
from store.model.records import MAX_RECORD
from store.state.spaces import Spaces

# An entry counts as this many bytes in the index, besides its record.
ENTRY_BYTES = 1024
# Records at known paths may exceed the quota by this share, so that a full mirror still learns of deletions.
MARGIN = 0.1


class Quota:
    """Counts the bytes of mirrored records, stored content and wanted content against a limit.

    It owns a cached total. Call `take` inside a transaction of the index, whose lock guards that total.
    """

    def __init__(self, database: Database, spaces: Spaces) -> None:
        self._db = database
        self._spaces = spaces
        self.limit = 0
        # This is a cached upper bound, since counting takes a pass over the index.
        self._used: int | None = None
        self._is_exact = False
        self.gains = 0  # This rises each time that room is freed.

    def take(self, size: int, margin: float = 0) -> bool:
        """Counts `size` more bytes and returns True, or returns False if they do not fit.

        Call it inside a transaction of the index, and store what it allows before the next call. `margin` is
        the share by which the limit may be exceeded.
        """
        if self._used is None or (self._used + size > self.limit and not self._is_exact):
            self._used, self._is_exact = self.used(), True
        if self._used + size > self.limit * (1 + margin):
            return False
        self._used += size
        return True

    @property
    def is_short(self) -> bool:
        """Returns True if one more record might not fit."""
        return self.used() + ENTRY_BYTES + MAX_RECORD > self.limit

    def note_change(self) -> None:
        """Notes that the cached total may be too high, so that `take` counts again before it refuses."""
        self._is_exact = False

    def note_freed(self) -> None:
        self.note_change()
        self.gains += 1

    def used(self) -> int:
        return sum(self.used_by(space.namespace) for space in self._spaces.all() if space.is_mirror)

    def used_by(self, namespace: bytes) -> int:
        return int(
            self._db.value(
                f"SELECT (SELECT total(size) FROM copies WHERE space = {number_of('?1')})"
                f" + (SELECT total({ENTRY_BYTES} + length(record) + iif(wanted.seq, size, 0)) FROM entries e"
                f" LEFT JOIN wanted ON entry = e.seq WHERE space = {number_of('?1')})",
                namespace,
            )
        )
