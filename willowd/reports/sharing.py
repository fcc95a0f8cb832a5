"""The two ends of a share code."""

from msgspec import Struct, field


class InvitationReport(Struct, frozen=True):
    """A share code that is waiting to be redeemed."""

    code: str
    target: str
    addresses: list[str]
    hints: list[str]


class SharedReport(Struct, frozen=True):
    """The result of waiting for a share code to be used."""

    space: str
    peer: str
    name: str
    hints: list[str]
    sends_files: bool = False  # The other side's folder held files, which now come here.


class JoinReport(Struct, frozen=True):
    """The result of redeeming a share code."""

    space: str
    peer: str
    hints: list[str]
    sends_files: bool = False  # The folder held files, which now go to the other side.
    inner: list[str] = field(default_factory=list)  # These spaces came with it.
