"""The places inside a folder that belong to the folders of other spaces, and the grants for those."""

from collections.abc import Callable, Iterable

from msgspec import Struct

from capabilities.meadowcap import Capability
from capabilities.paths import Path, decode_path, encode_path
from store.database import Database


class NestedPlace(Struct, frozen=True):
    """A directory that the outer space leaves out, because its files are or were another space's."""

    outer: str  # This is the id of the outer folder.
    names: Path  # These lead from the outer folder's directory to the place.
    path: Path  # This is the place's path in the outer space.
    inner: str | None  # This is the id of the folder that was bound there. It may have moved or been left.


class Nesting:
    """Owns the tables `nested` and `inner_grants`. Any thread may call it."""

    def __init__(self, database: Database, note_change: Callable[[], None]) -> None:
        self._database = database
        self._note_change = note_change

    def places_in(self, outer: str, outer_path: Path) -> list[NestedPlace]:
        sql = "SELECT names, inner_folder FROM nested WHERE folder = ? ORDER BY names"
        return [
            NestedPlace(outer, names := decode_path(encoded), (*outer_path, *names), inner)
            for encoded, inner in self._database.rows(sql, outer)
        ]

    def reserve(self, outer: str, names: Path) -> None:
        """Leaves a place out. If it is left out already, nothing changes."""
        self._change("INSERT OR IGNORE INTO nested VALUES (?, ?, NULL)", outer, names)

    def bind(self, outer: str, names: Path, inner: str) -> None:
        """Leaves a place to the folder `inner`."""
        self._change("INSERT OR REPLACE INTO nested VALUES (?, ?, ?)", outer, names, inner)

    def note_given_along(self, outer: Capability, inner: Capability) -> None:
        sql = "INSERT OR IGNORE INTO inner_grants VALUES (?, ?, ?)"
        self._database.run(sql, outer.route, inner.namespace, inner.route)

    def given_along(self, routes: Iterable[bytes]) -> dict[bytes, set[bytes]]:
        """Returns, by namespace, the routes of the grants that were given along with these."""
        found: dict[bytes, set[bytes]] = {}
        sql = "SELECT inner_namespace, inner_route FROM inner_grants WHERE route IN ({})"
        for namespace, route in self._database.among(sql, list(routes)):
            found.setdefault(namespace, set()).add(route)
        return found

    def remove(self, place: NestedPlace) -> None:
        self._change("DELETE FROM nested WHERE folder = ? AND names = ?", place.outer, place.names)

    def change_id(self, old: str, new: str) -> None:
        for column in ("folder", "inner_folder"):
            self._database.run(f"UPDATE nested SET {column} = ? WHERE {column} = ?", new, old)

    def forget_unbound(self) -> None:
        """Drops the places of outer folders that no longer exist."""
        self._database.run("DELETE FROM nested WHERE folder NOT IN (SELECT id FROM folders)")

    def _change(self, sql: str, outer: str, names: Path, *more: object) -> None:
        self._database.run(sql, outer, encode_path(names), *more)
        self._note_change()
