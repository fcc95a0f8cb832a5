"""Findings about this machine, its settings, and the address of its page."""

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


class SettingReport(Struct, frozen=True):
    """One setting. Its values are text as `config set` takes it, or None where it has none."""

    key: str
    value: str | None
    default: str | None
    description: str
    # The running daemon was started with an option that gives the setting this other value.
    overridden_by: str | None = None


class GatewayOffer(Struct, frozen=True):
    """A value for the setting `http` that switches the gateway on, and who could then reach it."""

    address: str
    audience: str
