"""Findings about this machine, and the address of its page."""

from msgspec import Struct


class CheckReport(Struct, frozen=True):
    """One finding of `willowd doctor`."""

    check: str
    result: str
    message: str


class PageReport(Struct, frozen=True):
    """The URLs of the local web page."""

    url: str
    single_use_url: str
