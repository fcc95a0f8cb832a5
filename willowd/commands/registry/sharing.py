"""The requests that share and join with a code. They need a running daemon."""

from msgspec import field

from willowd.commands.request import Context, HostAndPort, Request, RunningDaemon, command
from willowd.reports.sharing import InvitationReport, JoinReport, SharedReport


@command("find shared")
class FindShared(Request[str], frozen=True):
    """Returns the part of a space that a word names, given that `on_disk` is no directory."""

    typed: str
    on_disk: str

    def run(self, context: Context) -> str:
        from willowd.commands import sharing

        return sharing.named_directory(context.device, self.typed, self.on_disk)


@command("share", needs_daemon=True)
class Share(Request[InvitationReport], frozen=True):
    """Makes a code for `target`, or else for `directory`. Follow it with `AwaitShare`."""

    write: bool
    lifetime: int | None
    directory: str = ""
    target: str = ""
    peers: list[HostAndPort] = field(default_factory=list)
    pass_on_ok: bool = False  # If someone else's space lies inside, this or `own_only` is needed.
    own_only: bool = False

    async def run_in_daemon(self, daemon: RunningDaemon) -> InvitationReport:
        return await daemon.share(self)


@command("await share", needs_daemon=True, ends_with_caller=True)
class AwaitShare(Request[SharedReport], frozen=True):
    code: str

    async def run_in_daemon(self, daemon: RunningDaemon) -> SharedReport:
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
    two_way_ok: bool = False  # This is needed if files that are here may go to the other side.

    async def run_in_daemon(self, daemon: RunningDaemon) -> JoinReport:
        return await daemon.redeem(self)


@command("await level", needs_daemon=True, ends_with_caller=True)
class AwaitLevel(Request[None], frozen=True):
    space: str
    peer: str

    async def run_in_daemon(self, daemon: RunningDaemon) -> None:
        await daemon.await_level(self.space, self.peer)
