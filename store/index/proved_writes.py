"""Since when each peer has been known here as a writer, which decides the old versions that it may have."""

from capabilities.meadowcap import Capability
from store.database import Database

# The holder of one grant can make any number of capabilities. Beyond this many, a new one opens no history.
MAX_PER_GRANT = 1024


class ProvedWrites:
    """Owns the table `proved_writes`. Any thread may call it.

    It counts superseded versions and not time, so a clock that is set back opens nothing.
    """

    def __init__(self, database: Database) -> None:
        self._db = database

    def note(self, write: Capability) -> None:
        """Notes that a capability's receiver has proved it, unless that has happened before."""
        if self.first_proved_after(write) is not None:
            return
        with self._db.transaction():
            count = self._db.value("SELECT count(*) FROM proved_writes WHERE origin = ?", write.origin)
            if count < MAX_PER_GRANT:
                row = write.id, write.namespace, write.origin, self._db.last_id("superseded")
                self._db.run("INSERT OR IGNORE INTO proved_writes VALUES (?, ?, ?, ?)", *row)

    def first_proved_after(self, write: Capability) -> int | None:
        """Returns the number of the last version that was superseded before the first proof, if any."""
        number: int | None = self._db.value(
            "SELECT superseded FROM proved_writes WHERE capability = ?", write.id
        )
        return number

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM proved_writes WHERE namespace = ?", namespace)
