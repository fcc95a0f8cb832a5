"""The requests about earlier versions."""

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done
from willowd.reports.history import VersionReport


@command("history")
class History(Request[list[VersionReport]], frozen=True):
    target: str

    def run(self, context: Context) -> list[VersionReport]:
        from willowd.commands import history

        return history.history(context.device, self.target)


@command("restore")
class Restore(Request[Done], frozen=True):
    target: str
    version: int | None

    def run(self, context: Context) -> Done:
        from willowd.commands import history

        return history.restore(context.device, self.target, self.version)
