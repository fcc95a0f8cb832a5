"""Failures that the user can do something about."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from store.errors import NewerFormat

# The user must be able to copy these whole: a suggested command, a ticket and a link.
_TO_COPY = re.compile(
    r"('willowd .*?'(?!\w)|(?<=: )(?:type .+? \| )?willowd .*|\bwillowd1\w+|\bhttps?://\S+)"
)
# A longer message than this repeats what no command takes, unless it hands over a ticket to join with.
_MAX_TO_COPY = 2**15
# No name in a directory is longer than the first, and nothing that willowd says is as long as the second.
_MAX_WORD = 300
_MAX_PROSE = 1500
_LONG_WORD = re.compile(rf"(?<!\S)\S{{{_MAX_WORD + 1},}}")


class UserError(Exception):
    """A failure whose message tells the user the cause and the next step."""


class NeedsConsent(UserError):
    """A request has changed nothing, and goes ahead if it is sent again with `field` set to True."""

    def __init__(self, message: str, field: str) -> None:
        super().__init__(message)
        self.field = field


class IndexDamaged(UserError):
    """The index is damaged. It is set aside when the store closes, and the next start rebuilds it."""

    def __init__(self) -> None:
        super().__init__(
            "willowd's index was damaged, and will be rebuilt from your folders and other devices; try again"
        )


FAILURES = (UserError, OSError, sqlite3.Error, NewerFormat)
"""A command or a round of work is expected to fail with these. Any other exception is a bug."""


def explain(error: Exception) -> str:
    """Returns the message that the user sees for one of the `FAILURES`."""
    return shortened_message(_message(error))


def shortened_message(message: str) -> str:
    """Cuts the middle out of any long input that a message repeats, but not out of what is to be copied."""
    if len(message) <= _MAX_WORD:
        return message
    may_copy = len(message) <= _MAX_TO_COPY or ": willowd join willowd1" in message
    pieces = _TO_COPY.split(message) if may_copy else [message]
    pieces[::2] = [
        _without_middle(_LONG_WORD.sub(lambda word: _without_middle(word[0], 0, 40), prose), _MAX_PROSE, 200)
        for prose in pieces[::2]
    ]
    return "".join(pieces)


def _without_middle(text: str, limit: int, kept: int) -> str:
    return text if len(text) <= limit else f"{text[:kept]}...{text[-kept:]}"


def _message(error: Exception) -> str:
    match error:
        case NewerFormat():
            return f"{error} was written by a newer willowd; upgrade willowd on this device"
        case OSError(strerror=str(cause), filename=str(file) | bytes(file)):
            name = file if isinstance(file, str) else file.decode(errors="backslashreplace")
            return f"{name}: {cause}; check the path, its permissions and the free space"
        case OSError():
            return f"{error.strerror or error}; check the disk and its free space, then try again"
        case sqlite3.Error():
            return f"willowd's database failed: {error}; check the disk and its free space, then try again"
    return str(error)


@contextmanager
def ungrouped() -> Iterator[None]:
    """Re-raises the first error of an `ExceptionGroup` by itself.

    A trio nursery wraps even a single error in a group, which the caller's `except` would miss.
    """
    try:
        yield
    except ExceptionGroup as group:
        error: Exception = group
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        raise error from error.__cause__
