"""What the user has paused."""

from collections.abc import Iterable

from capabilities.grants import Grant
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

    @property
    def is_all_paused(self) -> bool:
        """Returns True if the device is paused, or has spaces and each of them is."""
        spaces = self._spaces.all()
        return self.is_device_paused or (bool(spaces) and all(map(self.is_paused, spaces)))

    def unpaused(self, grants: Iterable[Grant]) -> list[Grant]:
        """Returns the grants that are not for a paused space."""
        paused = {space.namespace for space in self._spaces.all() if self.is_paused(space)}
        return [grant for grant in grants if grant.namespace not in paused]

    def pause(self, space: Space | None) -> None:
        """Pauses a space, or with None the whole device."""
        self._change("INSERT OR IGNORE INTO pauses VALUES (?)", space.name if space else _WHOLE_DEVICE)

    def resume(self, space: Space | None) -> None:
        """Ends the pause of a space, or with None every pause."""
        self._change("DELETE FROM pauses WHERE ?1 IS NULL OR name = ?1", space.name if space else None)

    def split_device_pause(self) -> None:
        """Turns a pause of the whole device into one of each space, so that one can be resumed alone."""
        if self.is_device_paused:
            for space in self._spaces.all():
                self.pause(space)
            self._change("DELETE FROM pauses WHERE name = ?", _WHOLE_DEVICE)

    def _change(self, sql: str, name: str | None) -> None:
        with self._database.exclusive():
            self._database.run(sql, name)
            self._names = self._read()
        self._spaces.changed.emit()

    def _read(self) -> frozenset[str]:
        return frozenset(name for (name,) in self._database.rows("SELECT name FROM pauses"))
