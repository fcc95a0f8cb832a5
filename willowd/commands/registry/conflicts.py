"""The requests about conflicts and local changes."""

from willowd.commands.request import Context, Request, command
from willowd.reports.conflicts import ComparisonReport, ConflictReport, DiffReport, LocalChangeReport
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
        from willowd.commands import resolving

        return resolving.resolve(context.device, self.target, self.keep, context.body, self.typed)


@command("compare")
class Compare(Request[ComparisonReport], frozen=True):
    """Returns the diffs of one conflict, and tries its merge without changing anything."""

    target: str

    def run(self, context: Context) -> ComparisonReport:
        from willowd.commands import comparing

        return comparing.compare(context.device, self.target)


@command("diffs")
class Diffs(Request[list[DiffReport]], frozen=True):
    """Returns the diffs of one conflict, which is quicker than `Compare`."""

    target: str

    def run(self, context: Context) -> list[DiffReport]:
        from willowd.commands import comparing

        return comparing.diffs(context.device, self.target)


@command("merge")
class Merge(Request[Done], frozen=True):
    """Settles a conflict by joining the edits, unless they clash."""

    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import resolving

        return resolving.merge(context.device, self.target)


@command("keep-both")
class KeepBoth(Request[Done], frozen=True):
    """Settles a conflict by giving its copies ordinary names."""

    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import resolving

        return resolving.keep_both(context.device, self.target)


@command("local-changes")
class LocalChanges(Request[list[LocalChangeReport]], frozen=True):
    """Lists the changes that this device may not send. It reads only the index."""

    target: str | None

    def run(self, context: Context) -> list[LocalChangeReport]:
        from willowd.commands import local_changes

        return local_changes.listing(context.device, self.target)


@command("revert")
class Revert(Request[Done], frozen=True):
    """Moves local changes to the history, and brings back the shared versions."""

    target: str

    def run(self, context: Context) -> Done:
        from willowd.commands import reverting

        return reverting.revert(context.device, self.target)
