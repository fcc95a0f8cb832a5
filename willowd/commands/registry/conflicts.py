"""The requests about conflicts."""

from willowd.commands.request import Context, Request, command
from willowd.reports.conflicts import ConflictReport
from willowd.reports.done import Done


@command("conflicts")
class Conflicts(Request[list[ConflictReport]], frozen=True):
    target: str | None

    def run(self, context: Context) -> list[ConflictReport]:
        from willowd.commands import conflicts

        return conflicts.conflicts(context.device, self.target)


@command("resolve")
class Resolve(Request[Done], frozen=True):
    """Settles a conflict. The body, if there is one, is the content of the file `keep`."""

    target: str
    keep: str
    typed: str = ""

    def run(self, context: Context) -> Done:
        from willowd.commands import conflicts

        return conflicts.resolve(context.device, self.target, self.keep, context.body, self.typed)
