"""Willow timestamps, which count microseconds of TAI since J2000."""

from collections.abc import Callable

Clock = Callable[[], int]

SECOND = 1_000_000

# J2000 was 11:58:55.816 UTC, and Unix time has skipped five leap seconds since.
_UNIX_OFFSET = 946_727_935_816_000 - 5 * SECOND


def from_unix_ns(nanoseconds: int) -> int:
    return max(0, nanoseconds // 1000 - _UNIX_OFFSET)


def to_unix_ns(timestamp: int) -> int:
    return (timestamp + _UNIX_OFFSET) * 1000
