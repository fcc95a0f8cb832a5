"""Times as people type them."""

import time
from datetime import datetime

import pytest

from capabilities.timestamps import from_unix_ns
from willowd.errors import UserError
from willowd.formats.moments import exact_text, parse_moment

pytestmark = pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be set")


def utc(text):
    return from_unix_ns(int(datetime.fromisoformat(f"{text}Z").timestamp()) * 10**9)


NOW = utc("2026-12-24T20:00")


@pytest.fixture(autouse=True)
def pacific_time():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "PST8PDT,M3.2.0,M11.1.0")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("meant", "spellings"),
    [
        ("2026-12-20T22:00", "2026-12-20 14:00|2026-12-20T14:00:00| 2026/12/20  2 PM|2026-12-20 at 2:00pm"),
        ("2026-12-20T14:00", "2026-12-20T14:00:00Z|2026-12-20 14:00 UTC|2026-12-20T19:30:00.000+05:30"),
        ("2026-12-20T08:00", "2026-12-20|2026-12-20 00:00 -0800"),
        ("2026-07-01T07:00", "2026-07-01"),
        ("2026-12-21T20:00", "3d|3 days ago|72h"),
        ("2026-12-24T18:30", "1h30m|1 hour and 30 minutes ago|1.5 hours ago|10:30|today 10:30 am"),
        ("2026-12-23T20:00", "Yesterday|a day ago|yesterday 12:00|yesterday at 12pm"),
        ("2026-12-24T20:00", "now"),
    ],
)
def test_a_time_is_read_as_meant(meant, spellings):
    for typed in (*spellings.split("|"), exact_text(utc(meant))):
        assert parse_moment(typed, NOW) == utc(meant), typed


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("01/02/2026", "either way round"),
        ("3", "bare number"),
        ("2 months ago", "differ in length"),
        ("2026-11-01 01:30", "twice, as 2026-11-01T01:30:00-07:00 and"),
        ("2026-03-08 02:30", "skipped"),
        ("2026-12-20 14:00 CST", "offset"),
        ("2026-12-25", "future"),
        ("2026-02-30", "out of range|must be in range"),
        ("13pm", "1 to 12"),
        ("", "unknown"),
        ("1" * 1000, "too long"),
    ],
)
def test_an_ambiguous_or_impossible_time_is_refused_with_the_cause(typed, cause):
    with pytest.raises(UserError, match=cause):
        parse_moment(typed, NOW)
