"""The places inside a folder that belong to the folders of other spaces."""

from collections.abc import Callable

from msgspec import Struct

from capabilities.paths import Path, decode_path, encode_path
from store.database import Database


class NestedPlace(Struct, frozen=True):
    """A directory that the outer space leaves out, because its files are or were another space's."""

    outer: str  # This is the id of the outer folder.
    names: Path  # These lead from the outer folder's directory to the place.
    path: Path  # This is the place's path in the outer space.
    inner: str | None  # This is the id of the folder that was bound there. It may have moved or been left.
    is_answered: bool  # The user has said that the files stay out of the outer space.


class Nesting:
    """Owns the table `nested`. Any thread may call it."""

    def __init__(self, database: Database, note_change: Callable[[], None]) -> None:
        self._database = database
        self._note_change = note_change

    def places_in(self, outer: str, outer_path: Path) -> list[NestedPlace]:
        sql = "SELECT names, inner_folder, is_answered FROM nested WHERE folder = ? ORDER BY names"
        return [
            NestedPlace(outer, names := decode_path(encoded), (*outer_path, *names), inner, bool(is_answered))
            for encoded, inner, is_answered in self._database.rows(sql, outer)
        ]

    def add(self, outer: str, names: Path, inner: str | None) -> None:
        self._change("INSERT OR REPLACE INTO nested VALUES (?, ?, ?, 0)", outer, names, inner)

    def keep_out(self, place: NestedPlace) -> None:
        self._change(
            "UPDATE nested SET is_answered = 1 WHERE folder = ? AND names = ?", place.outer, place.names
        )

    def remove(self, place: NestedPlace) -> None:
        self._change("DELETE FROM nested WHERE folder = ? AND names = ?", place.outer, place.names)

    def forget_unbound(self) -> None:
        """Drops the places of outer folders that no longer exist."""
        self._database.run("DELETE FROM nested WHERE folder NOT IN (SELECT id FROM folders)")

    def _change(self, sql: str, outer: str, names: Path, *more: object) -> None:
        self._database.run(sql, outer, encode_path(names), *more)
        self._note_change()
