"""The requests about earlier versions."""

from typing import Annotated

from msgspec import Meta

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done
from willowd.reports.history import VersionReport


@command("history")
class History(Request[list[VersionReport]], frozen=True):
    """Lists earlier versions, newest first. `offset` and `limit` choose a page of the list."""

    target: str
    limit: Annotated[int, Meta(ge=0)] | None = None
    offset: Annotated[int, Meta(ge=0)] = 0
    only_here: bool = False

    def run(self, context: Context) -> list[VersionReport]:
        from willowd.commands import history

        return history.history(context.device, self.target)[self.offset :][: self.limit]


@command("restore")
class Restore(Request[Done], frozen=True):
    target: str
    version: int | None = None
    at: str | None = None  # This is a time as the user typed it.
    to: str | None = None  # This is an absolute directory to write into, in place of the folder.

    def run(self, context: Context) -> Done:
        from willowd.commands import history

        return history.restore(context.device, self.target, self.version)


@command("cat-version")
class CatVersion(Request[None], frozen=True):
    """Streams the content of an earlier version of a file."""

    target: str
    version: int

    def run(self, context: Context) -> None:
        from willowd.commands import history

        history.cat_version(context.device, self.target, self.version, context.emit)
