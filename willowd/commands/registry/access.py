"""The requests that give and end access. A `lifetime` is in microseconds."""

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done


@command("grant")
class Grant(Request[Done], frozen=True):
    target: str
    receiver: str
    write: bool
    lifetime: int | None
    mirror: bool = False

    def run(self, context: Context) -> Done:
        from willowd.commands import grants

        return grants.grant(
            context.device, self.target, self.receiver, self.write, self.lifetime, self.mirror
        )


@command("revoke")
class Revoke(Request[Done], frozen=True):
    target: str
    receiver: str
    force: bool = False

    def run(self, context: Context) -> Done:
        from willowd.commands import grants

        return grants.revoke(context.device, self.target, self.receiver, self.force)
