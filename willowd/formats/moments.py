"""Points in the past, as people type them."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone

from capabilities.timestamps import SECOND, from_unix_ns, to_unix_ns
from willowd.errors import UserError
from willowd.formats.text import date_of, shortened

_EXAMPLES = "'2026-12-20 14:00', '2026-12-20', '3d', '2 hours ago' or 'yesterday'"
# No way of writing a time is longer than this.
_MAX_LENGTH = 100
# A time may lie this far ahead, since two clocks never quite agree.
_LEEWAY = 60 * SECOND
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_UNITS = {
    name: seconds
    for seconds, names in {
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        7 * 86400: "w week weeks",
    }.items()
    for name in names.split()
}
_AMOUNT = re.compile(r"([0-9]{1,10}(?:\.[0-9]+)?|an? ) ?([a-z]+),? ?(?:and )?")
_DAY = re.compile(r"(?:([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})|today|yesterday)(?:,? at |,? |t|$)")
_CLOCK = re.compile(
    r"(?P<hour>[0-9]{1,2})(?::(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?)?"
    r" ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc)?(?P<sign>[+-])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)?"
)


def parse_moment(typed: str, now: int) -> int:
    """Returns the timestamp that a text names, by default in local time. Raises `UserError`."""
    try:
        if len(typed) > _MAX_LENGTH:
            raise ValueError("it is too long")
        text = " ".join(typed.lower().split())
        moment = _counted_back(text, now)
        if moment is None:
            moment = from_unix_ns((_on_calendar(text, now) - _EPOCH) // timedelta(microseconds=1) * 1000)
        if moment > now + _LEEWAY:
            raise ValueError("it is in the future")
    except (ValueError, OverflowError, OSError) as error:
        raise UserError(
            f"'{shortened(typed)}' cannot be used as a time: {error}; write one such as {_EXAMPLES}"
        ) from None
    return moment


def exact_text(moment: int) -> str:
    """Returns a text from which `parse_moment` gets the same timestamp in any time zone."""
    return (_EPOCH + timedelta(microseconds=to_unix_ns(moment) // 1000)).isoformat()


def _counted_back(text: str, now: int) -> int | None:
    """Returns the timestamp for a text such as "1h 30m ago", or None for another kind of text."""
    text = {"now": "0s", "yesterday": "1d", "last week": "1w"}.get(text, text).removesuffix(" ago")
    if not text or _AMOUNT.sub("", text):
        return None
    seconds = 0.0
    for amount, unit in _AMOUNT.findall(text):
        if unit in ("mo", "month", "months", "y", "year", "years"):
            raise ValueError("months and years differ in length")
        if unit not in _UNITS:
            return None
        seconds += (1 if amount[0] == "a" else float(amount)) * _UNITS[unit]
    return max(0, now - round(seconds * SECOND))


def _on_calendar(text: str, now: int) -> datetime:
    if re.match(r"[0-9]{1,2}[-/.][0-9]{1,2}([-/.][0-9]{2,4})?( |$)", text):
        raise ValueError("the day and the month could be either way round")
    if text.isdecimal():
        raise ValueError("a bare number could be a count of any unit, a year or an hour")
    day, found = date_of(now).astimezone().date(), _DAY.match(text)
    if found and found[1]:
        day = date(*map(int, found.groups()))
    elif found and text.startswith("yesterday"):
        day -= timedelta(days=1)
    rest = text[found.end() :] if found else text
    if (clock := _CLOCK.fullmatch(rest or ("0:00" if found else ""))) is None:
        if _CLOCK.fullmatch(rest.rpartition(" ")[0]) and rest.rpartition(" ")[2].isalpha():
            raise ValueError(
                "the names of time zones are not unique, so a zone must be an offset like +01:00"
            )
        raise ValueError("its form is unknown")
    moment = datetime.combine(day, _time_of(clock))
    if clock["zone"]:
        offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
        return moment.replace(tzinfo=timezone(-offset if clock["sign"] == "-" else offset))
    first, second = (moment.replace(fold=fold).astimezone() for fold in (0, 1))
    if first != second and rest:
        if first.replace(tzinfo=None) != moment:
            raise ValueError("the clocks here skipped it")
        raise ValueError(f"the clocks here showed it twice, as {first.isoformat()} and {second.isoformat()}")
    return first


def _time_of(clock: re.Match[str]) -> time:
    hour = int(clock["hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("with am or pm, the hour must be from 1 to 12")
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    microsecond = int((clock["fraction"] or "").ljust(6, "0")[:6])
    return time(hour, int(clock["minute"] or 0), int(clock["second"] or 0), microsecond)
