"""Devices whose clocks are far from this one's. An entry dated past a grant's end is outside that grant."""

from msgspec import Struct

from capabilities.timestamps import SECOND
from store.database import Database

TOLERANCE = 600 * SECOND

_HOUR = 3600 * SECOND
_NOTICE = 7 * 24 * _HOUR


class Skew(Struct, frozen=True):
    device: bytes
    seconds: int  # how far it is ahead of this device


class Clocks:
    def __init__(self, database: Database) -> None:
        self._db = database

    def note(self, device: bytes, theirs: int, now: int) -> None:
        sql = "SELECT seen FROM clocks WHERE device = ?"
        seen = self._db.value(sql, device)
        if abs(theirs - now) <= TOLERANCE:
            if seen is not None:
                self._db.run("DELETE FROM clocks WHERE device = ?", device)
        elif seen is None or abs(now - seen) > _HOUR:
            self._db.run(
                "INSERT OR REPLACE INTO clocks VALUES (?, ?, ?)", device, (theirs - now) // SECOND, now
            )

    def skews(self, now: int) -> list[Skew]:
        sql = "SELECT device, seconds FROM clocks WHERE seen BETWEEN ? AND ?"
        return [Skew(*row) for row in self._db.rows(sql, now - _NOTICE, now + TOLERANCE)]
