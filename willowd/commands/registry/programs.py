"""The requests that only the Python API makes. No command prints their results, so those are private."""

from msgspec import Struct

from willowd.commands.request import Context, HostAndPort, Request, RunningDaemon, command, to_addresses


class AuthoredFile(Struct, frozen=True):
    """A file, a link or a deletion, with its time and the device that signed it."""

    space: str
    path: str
    size: int
    kind: str
    here: bool
    modified: int | None  # This counts microseconds from 1970.
    author: str | None
    author_name: str | None


class ChangeBatch(Struct, frozen=True):
    """Some changes, and the position after them."""

    changes: list[AuthoredFile]
    seq: int  # This is the number of the last entry that was looked at.
    pending: list[str]  # These paths have changed, but were still being merged or downloaded.


@command("locate")
class Locate(Request[str], frozen=True):
    """Returns a PLACE as SPACE or SPACE/PATH."""

    target: str

    def run(self, context: Context) -> str:
        return self.target


@command("list files")
class ListFiles(Request[list[AuthoredFile]], frozen=True):
    target: str

    def run(self, context: Context) -> list[AuthoredFile]:
        from willowd.commands import authored_files

        return authored_files.list_files(context.device, self.target)


@command("describe files")
class DescribeFiles(Request[list[AuthoredFile]], frozen=True):
    """Describes the files and links at these paths of a space, without a scan."""

    space: str
    paths: list[str]

    def run(self, context: Context) -> list[AuthoredFile]:
        from willowd.commands import authored_files

        return authored_files.describe_files(context.device, self.space, self.paths)


@command("await changes", ends_with_caller=True)
class AwaitChanges(Request[ChangeBatch], frozen=True):
    """Waits for changes after a batch's position. Without a `seq`, it returns the present one at once."""

    target: str
    seq: int | None
    pending: list[str]

    def run(self, context: Context) -> ChangeBatch:
        from willowd.commands import changes

        return changes.await_changes(context.device, self.target, self.seq, self.pending)


@command("space of ticket")
class SpaceOfTicket(Request[str], frozen=True):
    """Returns this device's name for the space of a ticket that it has joined."""

    ticket: str

    def run(self, context: Context) -> str:
        from willowd.errors import UserError
        from willowd.formats.tickets import parse_ticket

        space = context.device.store.spaces.get(parse_ticket(self.ticket).grant.namespace)
        if space is None:
            raise UserError("the ticket's space has been left meanwhile; join it again")
        return space.name


@command("dial", needs_daemon=True)
class Dial(Request[None], frozen=True):
    """Has the daemon keep dialling these addresses, as if it had been started with them."""

    peers: list[HostAndPort]

    async def run_in_daemon(self, daemon: RunningDaemon) -> None:
        await daemon.dial(to_addresses(self.peers))
