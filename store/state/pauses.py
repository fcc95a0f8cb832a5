"""What the user has paused."""

from store.database import Database
from store.state.spaces import Space, Spaces

# No space has this name.
_WHOLE_DEVICE = ""


class Pauses:
    """Owns the table `pauses`, and a snapshot of it. Any thread may call it."""

    def __init__(self, database: Database, spaces: Spaces) -> None:
        self._database = database
        self._spaces = spaces
        self._names = self._read()

    @property
    def is_device_paused(self) -> bool:
        return _WHOLE_DEVICE in self._names

    def is_paused(self, space: Space) -> bool:
        return self.is_device_paused or space.name in self._names

    def pause(self, space: Space | None) -> None:
        """Pauses a space, or with None the whole device."""
        self._change("INSERT OR IGNORE INTO pauses VALUES (?)", space.name if space else _WHOLE_DEVICE)

    def resume(self, space: Space | None) -> None:
        """Ends the pause of a space, or with None every pause."""
        self._change("DELETE FROM pauses WHERE ?1 IS NULL OR name = ?1", space.name if space else None)

    def _change(self, sql: str, name: str | None) -> None:
        with self._database.exclusive():
            self._database.run(sql, name)
            self._names = self._read()
        self._spaces.changed.emit()

    def _read(self) -> frozenset[str]:
        return frozenset(name for (name,) in self._database.rows("SELECT name FROM pauses"))
