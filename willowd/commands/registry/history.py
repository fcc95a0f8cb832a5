"""The requests about earlier versions."""

from typing import Annotated

from msgspec import Meta

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done
from willowd.reports.history import RestorePreview, VersionReport


@command("history")
class History(Request[list[VersionReport]], frozen=True):
    """Lists earlier versions, newest first. `offset` and `limit` choose a page of the list."""

    target: str
    limit: Annotated[int, Meta(ge=0, le=2**31)] | None = None
    offset: Annotated[int, Meta(ge=0, le=2**31)] = 0
    only_here: bool = False  # This leaves out the versions that are not in this device's history.

    def run(self, context: Context) -> list[VersionReport]:
        from willowd.commands import history

        return history.history(
            context.device, self.target, only_kept=self.only_here, offset=self.offset, limit=self.limit
        )


@command("restore")
class Restore(Request[Done], frozen=True):
    target: str
    version: int | None = None
    at: str | None = None  # This is a time as the user typed it.
    to: str | None = None  # This is an absolute directory to write into, in place of the folder.
    refill_ok: bool = False  # A folder that is missing or empty may be made anew.

    def run(self, context: Context) -> Done:
        from willowd.commands import restoring

        return restoring.restore(context.device, self.target, self.version, self.at, self.to, self.refill_ok)


@command("preview-restore")
class PreviewRestore(Request[RestorePreview], frozen=True):
    """Tells what the user should know before restoring in place."""

    target: str

    def run(self, context: Context) -> RestorePreview:
        from willowd.commands import restoring

        return restoring.preview(context.device, self.target)


@command("cat-version")
class CatVersion(Request[None], frozen=True):
    """Streams the content of an earlier version of a file."""

    target: str
    version: int

    def run(self, context: Context) -> None:
        from willowd.commands import history

        history.cat_version(context.device, self.target, self.version, context.emit)
