"""Converts what a program passes to what requests carry."""

import os
from collections.abc import Iterable
from datetime import datetime, timedelta

from willowd.api.errors import Error, explained
from willowd.api.values import InSpace, Version
from willowd.commands.request import HostAndPort
from willowd.device import system_clock
from willowd.formats.addresses import require_address
from willowd.formats.moments import exact_text, parse_moment
from willowd.formats.text import parse_duration

Directory = str | os.PathLike[str]
Target = str | os.PathLike[str] | InSpace
Duration = timedelta | str


def place(target: Target) -> str:
    """Returns the PLACE for a target. Text is never relative to the working directory, but a path may be."""
    if isinstance(target, InSpace):
        if not target.space:
            raise Error("this value was not returned by a device, so it names no space; give SPACE/PATH")
        return target.target
    if isinstance(target, str):
        if not target:  # A request may take empty text for every space, or for the working directory.
            raise Error("the target is empty text; name a space, or a path in one")
        return target
    return os.path.abspath(os.path.expanduser(target))


def place_or_all(target: Target | None) -> str | None:
    return None if target is None else place(target)


def current_place(target: Target) -> str:
    """Returns the PLACE for a call that acts on what is there now, which an earlier version is not."""
    if isinstance(target, Version):
        raise Error("an earlier version can only be read or restored; give its 'target' to mean the file")
    return place(target)


def first_name(place: str) -> str:
    return place.replace(os.sep, "/").partition("/")[0]


def is_on_disk(place: str, spaces: list[str]) -> bool:
    """Returns whether a PLACE is a path on disk. Where it could name a space too, the space wins."""
    return first_name(place) not in spaces and os.path.isabs(os.path.expanduser(place))


def absolute(directory: Directory) -> str:
    if directory == "":
        raise Error("the path is empty text; name a directory or a file")
    return os.path.realpath(os.path.expanduser(directory))


def absolute_or_none(directory: Directory | None) -> str | None:
    return None if directory is None else absolute(directory)


def lifetime(expires: Duration | None) -> int | None:
    """Returns a duration in microseconds."""
    if expires is None:
        return None
    if isinstance(expires, timedelta):
        if expires <= timedelta():
            raise Error("a grant must last some time; give a positive 'expires', or none")
        return expires // timedelta(microseconds=1)
    if not isinstance(expires, str) or (parsed := parse_duration(expires)) is None:
        raise Error("'expires' takes a timedelta, or a number above 0 and a unit (s, m, h, d, w) as in '7d'")
    return parsed


def passing_on(pass_on: bool | None) -> tuple[bool, bool]:
    """Returns a request's `pass_on_ok` and `own_only`. With neither, it fails if it would have to choose."""
    return (False, False) if pass_on is None else (bool(pass_on), not pass_on)


def moment(at: datetime | str | None) -> str | None:
    """Returns a time as exact text. It is read here, since a daemon may run in another time zone."""
    if at is None:
        return None
    with explained():
        return exact_text(parse_moment(at.isoformat() if isinstance(at, datetime) else at, system_clock()))


def addresses(peers: Iterable[str]) -> list[HostAndPort]:
    parsed = (require_address(peer, Error) for peer in peers)
    return [(address.host, address.port) for address in parsed]
