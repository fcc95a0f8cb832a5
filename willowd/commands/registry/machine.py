"""The requests about the daemon and this machine."""

from willowd.commands.request import Context, HostAndPort, Request, RunningDaemon, command, to_addresses
from willowd.reports.machine import CheckReport, PageReport
from willowd.reports.status import StatusReport


@command("doctor")
class Doctor(Request[list[CheckReport]], frozen=True):
    def run(self, context: Context) -> list[CheckReport]:
        from willowd.commands import doctor

        return doctor.doctor(context.device, context.daemon)


@command("sync", needs_daemon=True, ends_with_caller=True)
class Sync(Request[StatusReport], frozen=True):
    peers: list[HostAndPort]
    seconds: float

    async def run_in_daemon(self, daemon: RunningDaemon) -> StatusReport:
        return await daemon.sync(to_addresses(self.peers), self.seconds)


@command("open", needs_daemon=True)
class Open(Request[PageReport], frozen=True):
    async def run_in_daemon(self, daemon: RunningDaemon) -> PageReport:
        return await daemon.open_page()


@command("stop", needs_daemon=True)
class Stop(Request[None], frozen=True):
    """Stops the daemon. Every release must understand it, so it never gets a field."""

    async def run_in_daemon(self, daemon: RunningDaemon) -> None:
        await daemon.stop()
