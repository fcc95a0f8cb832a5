"""The requests that give and end access. A `lifetime` is in microseconds."""

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done


@command("grant")
class Grant(Request[Done], frozen=True):
    """Makes a ticket. If someone else's space lies in `target`, it needs `pass_on_ok` or `own_only`."""

    target: str
    receiver: str
    write: bool
    lifetime: int | None
    mirror: bool = False
    pass_on_ok: bool = False
    own_only: bool = False

    def run(self, context: Context) -> Done:
        from willowd.commands import grants

        pass_on = False if self.own_only else self.pass_on_ok or None
        return grants.grant(
            context.device, self.target, self.receiver, self.write, self.lifetime, self.mirror, pass_on
        )


@command("revoke")
class Revoke(Request[Done], frozen=True):
    target: str
    receiver: str
    force: bool = False

    def run(self, context: Context) -> Done:
        from willowd.commands import revoking

        return revoking.revoke(context.device, self.target, self.receiver, self.force)


@command("holders")
class Holders(Request[str], frozen=True):
    """Says whom `Revoke` could be given."""

    target: str

    def run(self, context: Context) -> str:
        from willowd.commands import revoking

        return revoking.holders(context.device, self.target)


@command("unshare")
class Unshare(Request[Done], frozen=True):
    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import revoking

        return revoking.unshare(context.device, self.target)


@command("preview unshare")
class PreviewUnshare(Request[Done], frozen=True):
    """Says what `Unshare` would do."""

    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import revoking

        return revoking.unshare(context.device, self.target, preview=True)
