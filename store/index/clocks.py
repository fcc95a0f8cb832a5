"""Detection of wrong clocks, both other devices' and this one's."""

from msgspec import Struct

from capabilities.timestamps import SECOND
from store.database import Database

# Clocks that differ by no more than this count as agreeing.
TOLERANCE = 600 * SECOND

_HOUR = 3600 * SECOND
_DAY = 24 * _HOUR
_SKEW_SHOWN_FOR = 7 * _DAY


class Skew(Struct, frozen=True):
    """The difference between another device's clock and this one's."""

    device: bytes
    seconds: int  # This is positive if the other device is ahead.


class Clocks:
    """Owns the tables `clocks` and `time_for_expiry`. Any thread may call it."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def note(self, device: bytes, theirs: int, now: int) -> None:
        """Stores a device's skew, at most once an hour, or clears it if the clocks agree."""
        sql = "SELECT seen FROM clocks WHERE device = ?"
        seen = self._db.value(sql, device)
        if abs(theirs - now) <= TOLERANCE:
            if seen is not None:
                self._db.run("DELETE FROM clocks WHERE device = ?", device)
        elif seen is None or abs(now - seen) > _HOUR:
            self._db.run(
                "INSERT OR REPLACE INTO clocks VALUES (?, ?, ?)", device, (theirs - now) // SECOND, now
            )

    def time_for_expiry(self, now: int) -> int:
        """Returns the time to use when dropping old data.

        If the clock leaps ahead by more than two days, the new time counts only once it has lasted a day.
        """
        with self._db.transaction():
            rows = self._db.rows("SELECT time, leap FROM believed")
            stored_time, stored_leap = rows[0] if rows else (now, None)
            time, leap = stored_time, stored_leap
            if leap is not None and now >= leap + _DAY:
                time, leap = leap, None
            if now <= time + 2 * _DAY:
                time, leap = now, None
            elif leap is None or now < leap:
                leap = now
            if not rows or leap != stored_leap or abs(time - stored_time) > _HOUR:
                self._db.run("INSERT OR REPLACE INTO believed VALUES (0, ?, ?)", time, leap)
        return int(time)

    def skews(self, now: int) -> list[Skew]:
        """Returns the skews that were seen in the last week."""
        sql = "SELECT device, seconds FROM clocks WHERE seen BETWEEN ? AND ?"
        return [Skew(*row) for row in self._db.rows(sql, now - _SKEW_SHOWN_FOR, now + TOLERANCE)]
