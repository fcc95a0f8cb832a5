"""The requests that make, join and leave spaces, and shape their folders."""

from typing import Literal

from willowd.commands.request import Context, Request, command
from willowd.reports.done import Done

QuestionKind = Literal["deletions", "drive", "rules", "nested", "lost"]


@command("create")
class Create(Request[Done], frozen=True):
    name: str
    directory: str | None
    sealed: bool = False

    def run(self, context: Context) -> Done:
        from willowd.commands import spaces

        return spaces.create(context.device, self.name, self.directory, self.sealed)


@command("join")
class Join(Request[Done], frozen=True):
    ticket: str
    directory: str | None
    name: str | None
    two_way_ok: bool = False  # An inner space that this device has only read may become two-way.

    def run(self, context: Context) -> Done:
        from willowd.commands import spaces

        return spaces.join(context.device, self.ticket, self.directory, self.name, self.two_way_ok)


@command("relocate")
class Relocate(Request[Done], frozen=True):
    directory: str
    force: bool = False

    def run(self, context: Context) -> Done:
        from willowd.commands import relocating

        return relocating.relocate(context.device, self.directory, self.force)


@command("leave")
class Leave(Request[Done], frozen=True):
    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import leaving

        return leaving.leave(context.device, self.target)


@command("preview leave")
class PreviewLeave(Request[Done], frozen=True):
    """Says what `Leave` would do."""

    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import leaving

        return leaving.preview(context.device, self.target)


@command("only")
class Only(Request[Done], frozen=True):
    target: str
    paths: list[str]

    def run(self, context: Context) -> Done:
        from willowd.commands import folders

        return folders.only(context.device, self.target, self.paths)


@command("confirm")
class Confirm(Request[Done], frozen=True):
    target: str
    undo: bool
    path: str = ""
    about: QuestionKind | None = None

    def run(self, context: Context) -> Done:
        from willowd.commands import questions

        return questions.confirm(context.device, self.target, self.undo, self.path, self.about)
