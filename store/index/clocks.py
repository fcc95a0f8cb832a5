"""Clocks that are wrong: those of other devices, and this one's own."""

from msgspec import Struct

from capabilities.timestamps import SECOND
from store.database import Database

TOLERANCE = 600 * SECOND

_HOUR = 3600 * SECOND
_DAY = 24 * _HOUR
_NOTICE = 7 * _DAY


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

    def believed(self, now: int) -> int:
        """The time by which to drop what is old. A leap of the clock counts once it has lasted a day."""
        with self._db.transaction():
            [noted] = self._db.rows("SELECT time, leap FROM believed") or [(None, None)]
            time, leap = now if noted[0] is None else noted[0], noted[1]
            if leap is not None and now >= leap + _DAY:
                time, leap = leap, None
            if now <= time + 2 * _DAY:
                time, leap = now, None
            elif leap is None or now < leap:
                leap = now
            if noted[0] is None or leap != noted[1] or abs(time - noted[0]) > _HOUR:
                self._db.run("INSERT OR REPLACE INTO believed VALUES (0, ?, ?)", time, leap)
        return int(time)

    def skews(self, now: int) -> list[Skew]:
        sql = "SELECT device, seconds FROM clocks WHERE seen BETWEEN ? AND ?"
        return [Skew(*row) for row in self._db.rows(sql, now - _NOTICE, now + TOLERANCE)]
