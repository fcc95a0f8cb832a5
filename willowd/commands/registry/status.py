"""The requests for the state of the device."""

from willowd.commands.request import Context, Request, command
from willowd.reports.status import StatusReport


@command("status")
class Status(Request[StatusReport], frozen=True):
    def run(self, context: Context) -> StatusReport:
        from willowd.commands import status

        return status.status(context.device, context.daemon)
