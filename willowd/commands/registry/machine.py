"""The requests about the daemon and this machine."""

from willowd.commands.request import Context, HostAndPort, Request, RunningDaemon, command, to_addresses
from willowd.formats.addresses import Network
from willowd.reports.done import Done
from willowd.reports.machine import CheckReport, GatewayOffer, PageReport, SettingReport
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


@command("prepare-restart", needs_daemon=True)
class PrepareRestart(Request[Network], frozen=True):
    """Returns the daemon's options. It fails if a daemon with those would not start."""

    async def run_in_daemon(self, daemon: RunningDaemon) -> Network:
        return await daemon.prepare_restart()


@command("pause")
class Pause(Request[Done], frozen=True):
    """Pauses the space that holds `target`, or with None the whole device."""

    target: str | None = None

    def run(self, context: Context) -> Done:
        from willowd.commands import pausing

        return pausing.pause(context.device, self.target)


@command("resume")
class Resume(Request[Done], frozen=True):
    """Resumes the space that holds `target`, or with None everything."""

    target: str | None = None

    def run(self, context: Context) -> Done:
        from willowd.commands import pausing

        return pausing.resume(context.device, self.target, context.daemon)


@command("list-settings")
class ListSettings(Request[list[SettingReport]], frozen=True):
    def run(self, context: Context) -> list[SettingReport]:
        from willowd.commands import settings

        return settings.listing(context.device.settings, context.device.overridden)


@command("set-setting")
class SetSetting(Request[Done], frozen=True):
    """Changes a setting in the file and in the running daemon, or in neither. `value` is as typed."""

    key: str
    value: str

    def run(self, context: Context) -> Done:
        from willowd.commands import settings

        return settings.change_on(context.device, self.key, self.value)


@command("unset-setting")
class UnsetSetting(Request[Done], frozen=True):
    key: str

    def run(self, context: Context) -> Done:
        from willowd.commands import settings

        return settings.change_on(context.device, self.key, None)


@command("offer-gateway")
class OfferGateway(Request[GatewayOffer | None], frozen=True):
    """Suggests how to switch the gateway on, or returns None if it is on. A `target` must exist.

    Show the offer's `audience`, and if the user agrees, send `SetSetting("http", offer.address)`.
    """

    target: str | None = None

    def run(self, context: Context) -> GatewayOffer | None:
        from willowd.commands import gateway_offer

        return gateway_offer.offer(context.device, self.target)
