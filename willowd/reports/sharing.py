"""The two ends of a share code."""

from msgspec import Struct


class InvitationReport(Struct, frozen=True):
    """A share code that is waiting to be redeemed."""

    code: str
    target: str
    addresses: list[str]
    hints: list[str]


class JoinReport(Struct, frozen=True):
    """The result of redeeming a share code."""

    space: str
    peer: str
    hints: list[str]
