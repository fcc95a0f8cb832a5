"""Which versions a `restore` brings back."""

from collections.abc import Mapping

from msgspec import Struct

from capabilities.paths import Path
from capabilities.timestamps import SECOND
from willowd.commands.timeline import OldVersion, Timeline
from willowd.errors import UserError
from willowd.formats.text import local_time_text
from willowd.platform.shell import command

# Files that were deleted within this span count as one deletion.
_ONE_DELETION = 600 * SECOND


class NothingKnown(UserError):
    """This device knows of nothing that was at the place at the time."""


class Choice(Struct, frozen=True):
    """The versions to write, in order of their paths."""

    versions: list[OldVersion]
    later: int = 0  # This many files were made after the time that was asked for.
    blocked: list[Path] = []  # A file is now where a directory was, or the reverse.
    newer: list[Path] = []  # These have changed since the user asked.
    doubtful: list[Path] = []  # These versions are published only if the user names them.


class Chooser(Struct, frozen=True):
    """Chooses versions at and below `prefix`, which the user calls `target`. Its methods raise `UserError`.

    With `is_copy` they are for another directory, so what the space shows now is not in their way.
    """

    timeline: Timeline
    target: str
    prefix: Path
    is_copy: bool

    def latest(self, *, only_kept: bool = False) -> Choice:
        """Chooses a file's previous version, or the files of a directory's last deletion."""
        by_path = {path: versions[-1] for path, versions in self._earlier(only_kept).items()}
        if file := self._as_file(by_path):
            return Choice([file])
        absent = {path: old for path, old in by_path.items() if not self.timeline.catalogue.at(path).winner}
        chosen = self._fit({path: old for path, old in absent.items() if not self._was_renamed(old)}).versions
        last = max((old.ended for old in chosen), default=0)
        return self._unless_empty(Choice([old for old in chosen if old.ended > last - _ONE_DELETION]))

    def with_version(self, number: int) -> Choice:
        """Chooses one version of a file, or a directory's files as they were while that was current."""
        earlier = self._earlier(only_kept=False)
        named = next((old for versions in earlier.values() for old in versions if old.number == number), None)
        if named is None:
            raise UserError(
                f"{self.target} has no version {number}; {command('history', self.target)} lists them"
            )
        by_path = {
            path: first
            for path, versions in earlier.items()
            if (first := next((old for old in versions if _outlasted(old, named)), None))
        }
        by_path[named.path] = named
        if file := self._as_file(by_path):
            return Choice([file])
        if self.is_copy:
            for path, outcome in self.timeline.catalogue.below(self.prefix):
                if (shown := outcome.winner) and shown.timestamp < named.ended:
                    by_path.setdefault(path, OldVersion(0, path, shown, None, shown.timestamp, named.ended))
        return self._unless_empty(self._fit(by_path))

    def at(self, moment: int) -> Choice:
        """Chooses everything as it was at a moment. The choice is empty if all is still so."""
        shown = {path: outcome.winner for path, outcome in self.timeline.catalogue.below(self.prefix)}
        paths = {*shown, *self.timeline.paths(self.prefix)}
        by_path = {path: old for path in paths if (old := self.timeline.at(path, moment))}
        if not by_path:
            raise NothingKnown(
                f"this device knows of nothing that was at {self.target} at {local_time_text(moment)}; "
                f"{command('history', self.target)} lists what it knows"
            )
        later = sum(bool(now and not now.is_directory and path not in by_path) for path, now in shown.items())
        fitting = self._fit(by_path)
        return Choice(fitting.versions, later, fitting.blocked)

    def _earlier(self, only_kept: bool) -> dict[Path, list[OldVersion]]:
        earlier = {
            path: versions
            for path in self.timeline.paths(self.prefix)
            if (versions := [old for old in self.timeline.of(path) if old.kept or not only_kept])
        }
        if not earlier:
            space = self.target.partition("/")[0]
            raise UserError(
                f"this device knows of no earlier version of {self.target}; "
                f"{command('history', space)} lists what it knows. "
                "A change is kept by the devices that received it, so try one of those"
            )
        return earlier

    def _was_renamed(self, old: OldVersion) -> bool:
        """Returns True if a file that was removed by hand turned up under another name at that time."""
        if old.kept or not old.version.content.size:
            return False
        return any(abs(time - old.ended) < _ONE_DELETION for time in self.timeline.arrivals_of(old))

    def _as_file(self, by_path: Mapping[Path, OldVersion]) -> OldVersion | None:
        """Returns the version at the prefix itself, if the user must mean a file."""
        old = by_path.get(self.prefix)
        if old is None or old.version.is_directory:
            return None
        now = self.timeline.catalogue.at(self.prefix).winner
        return None if now and now.is_directory and len(by_path) > 1 else old

    def _fit(self, by_path: Mapping[Path, OldVersion]) -> Choice:
        """Leaves out the versions that are shown already, and those that have no place in the tree."""
        chosen: dict[Path, OldVersion] = {}
        blocked = []
        takes_children: dict[Path, bool] = {(): True}

        def is_directory(path: Path) -> bool:
            if path not in takes_children:
                shown = None if self.is_copy else self.timeline.catalogue.at(path).winner
                version = chosen[path].version if path in chosen else shown
                takes_children[path] = version is None or version.is_directory
            return takes_children[path]

        for path, old in sorted(by_path.items()):
            shown = None if self.is_copy else self.timeline.catalogue.at(path).winner
            if shown and shown.identity == old.version.identity:
                continue
            clashes = shown and (shown.is_directory or old.version.is_directory)
            if not clashes and all(is_directory(path[:length]) for length in range(len(path))):
                chosen[path] = old
            elif not old.version.is_directory:
                blocked.append(path)
        return Choice(list(chosen.values()), blocked=blocked)

    def _unless_empty(self, choice: Choice) -> Choice:
        if not choice.versions:
            raise UserError(
                f"there is nothing to bring back in {self.target}; to undo edits, name a file, or go back "
                "with --at TIME or --version"
            )
        return choice


def _outlasted(old: OldVersion, other: OldVersion) -> bool:
    """Returns True unless `old` stopped being current before `other` did."""
    return old.number >= other.number if old.kept and other.kept else old.ended >= other.ended
