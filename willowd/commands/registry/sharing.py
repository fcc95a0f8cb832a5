"""The requests that share and join with a code. They need a running daemon."""

from msgspec import field

from willowd.commands.request import HostAndPort, Request, RunningDaemon, command, to_addresses
from willowd.reports.done import Done
from willowd.reports.sharing import InvitationReport, JoinReport


@command("share", needs_daemon=True)
class Share(Request[InvitationReport], frozen=True):
    """Makes a code for `target`, or else for `directory`. Follow it with `AwaitShare`."""

    write: bool
    lifetime: int | None
    directory: str = ""
    target: str = ""
    peers: list[HostAndPort] = field(default_factory=list)

    async def run_in_daemon(self, daemon: RunningDaemon) -> InvitationReport:
        return await daemon.share(
            self.directory, self.target, self.write, self.lifetime, to_addresses(self.peers)
        )


@command("await share", needs_daemon=True, ends_with_caller=True)
class AwaitShare(Request[Done], frozen=True):
    code: str

    async def run_in_daemon(self, daemon: RunningDaemon) -> Done:
        return await daemon.await_share(self.code)


@command("withdraw", needs_daemon=True)
class Withdraw(Request[None], frozen=True):
    code: str

    async def run_in_daemon(self, daemon: RunningDaemon) -> None:
        await daemon.withdraw(self.code)


@command("redeem", needs_daemon=True, ends_with_caller=True)
class Redeem(Request[JoinReport], frozen=True):
    """Joins with a code. Without a `directory`, the folder is made inside `parent`."""

    code: str
    directory: str | None
    parent: str
    name: str | None = None
    peers: list[HostAndPort] = field(default_factory=list)

    async def run_in_daemon(self, daemon: RunningDaemon) -> JoinReport:
        return await daemon.redeem(
            self.code, self.directory, self.parent, self.name, to_addresses(self.peers)
        )


@command("await level", needs_daemon=True, ends_with_caller=True)
class AwaitLevel(Request[None], frozen=True):
    space: str
    peer: str

    async def run_in_daemon(self, daemon: RunningDaemon) -> None:
        await daemon.await_level(self.space, self.peer)
