"""Walking a folder to find what differs from the index."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress

from msgspec import Struct, field

from capabilities.paths import MAX_PATH_BYTES, Path, outermost
from store import fs
from store.index.files import FileStat, State
from store.index.problems import Stage, describe
from store.model import disk_names
from store.state.spaces import MARKER, Space
from store.store import Store
from willowd.folders import names, nesting, repositories
from willowd.folders.databases import database_for, journal_of
from willowd.folders.indexer import Indexer
from willowd.folders.rules import RulesUnusable
from willowd.folders.scope import Scope
from willowd.folders.tree import DATABASE_PAGE, Changed, Tree, is_syncable
from willowd.folders.writer import Writer
from willowd.merging.catalogue import Catalogue
from willowd.merging.rule_names import IGNORE_FILE

_TOO_DEEP = f"holds files that are not sent, because it is {names.MAX_DEPTH} levels deep; move them higher"
# Editors and file managers give an ignore file these names.
_NEAR_NAMES = (IGNORE_FILE + b".txt", IGNORE_FILE + b".rtf", IGNORE_FILE[1:] + b".txt")
_MISNAMED = (
    "is not read as rules, so what it names is sent; save it as plain text with the name .willowignore"
)
# A directory's names are checked this many at a time.
_NAMES = 250


class Listing(Struct):
    """A directory that a scan has yet to check."""

    directory: Path
    names: list[bytes] | None = None  # Once it has been listed, these are left, with the next one last.
    gone: set[bytes] = field(default_factory=set)  # These names were only in the index.
    with_journal: set[Path] = field(default_factory=set)


class Scanner:
    """Walks one folder for a scan or one step of it, and owns that walk's state. Hold the engine's lock."""

    def __init__(
        self,
        store: Store,
        space: Space,
        tree: Tree,
        scope: Scope,
        indexer: Indexer,
        check_cancelled: Callable[[], None],
    ) -> None:
        self._store = store
        self._space = space
        self._tree = tree
        self._folder = tree.folder
        self._indexer = indexer
        self._check_cancelled = check_cancelled
        self._vanished: list[Path] = []
        self._found_directories: list[Path] = []
        self._names_checked = 0
        self.pending: list[Listing] = []  # This is a stack.
        self._synced: set[Path] = set()
        self._scope = scope
        self._with_journal: set[Path] = set()
        self.may_be_outdated = False  # The paths in `pending` may have been renamed since they were listed.
        self.replaced_a_directory = False
        self.mount_points: list[Path] = []  # These were not entered, and are not folders yet.

    @property
    def needs_whole_scan(self) -> bool:
        """Returns True if nothing else may happen to the folder until this scan has ended."""
        return self.replaced_a_directory or self._indexer.modes.need_whole_scan

    @property
    def awaits_rules(self) -> bool:
        return bool(self._scope.awaited)

    def possibly_changed(self, paths: Iterable[Path]) -> list[Path]:
        """Returns the paths except the files that are as indexed, like those that a sync has written."""
        paths = sorted(paths)
        known = self._store.files.stats_at(self._folder, filter(None, paths))

        def is_as_indexed(path: Path) -> bool:
            with suppress(OSError):
                # A database can change in its journal alone.
                if (indexed := known.get(path)) and indexed.is_file and indexed.size % DATABASE_PAGE:
                    return self._tree.find(path) == indexed
            return False

        return [path for path in paths if not is_as_indexed(path)]

    def scan(self, paths: Iterable[Path]) -> list[Path]:
        """Scans these paths and all that is below them, and returns the paths at which it began."""
        paths = {disk_names.in_space(path[: names.MAX_DEPTH]) for path in paths}
        paths |= {
            database for path in paths if path != self._folder.path and (database := database_for(path))
        }
        starts = outermost(map(self._start_for, paths))
        for start in starts:
            if start == self._folder.path:
                self._found_directories.append(start)
            else:
                self._check_cancelled()
                # A path with no row may have rows below it, since a sync can remove an emptied directory.
                self._check_path(start, self._tree.find, None, indexed=True)
            self.walk()
        return starts

    def walk(self, work: float = math.inf) -> None:
        """Checks the `pending` directories, and stops where it safely can after about this much work.

        Checking one name is a unit of work.
        """
        self._queue_directories()
        while self.pending:
            if self._names_checked + self._indexer.work >= work and self._may_stop(
                self.pending[-1].directory
            ):
                return
            listing = self.pending.pop()
            if listing.names is None:
                self._list(listing)
            left = self._check_names(listing, work) if listing.names else False
            if left:
                self.pending.append(listing)
            self._queue_directories()

    def finish(self) -> None:
        """Indexes all that has been found."""
        self._indexer.finish()
        self._indexer.note_vanished(self._vanished)
        self._indexer.problems.update(self._scope.ignores.warnings(self._folder.directory))

    def known_problems(self, starts: Iterable[Path]) -> dict[Path, str]:
        """Returns the stored problems that a scan of these paths would report if they still held."""
        return {
            path: message
            for start in starts
            for path, message in self._store.problems.below(self._space.namespace, Stage.SCAN, start).items()
            if self._reports_on(path)
        }

    def _may_stop(self, next_directory: Path) -> bool:
        """Returns False while changes have been found that must be published together with later ones."""
        inside = (*next_directory, b"")
        if self._indexer.has_waiting_refs and repositories.repository_of(self._folder, inside) is not None:
            return False
        return not self.needs_whole_scan

    def _queue_directories(self) -> None:
        """Queues the directories that have just been found."""
        found, self._found_directories = self._found_directories, []
        self.pending += map(Listing, sorted(found, key=_walking_order, reverse=True))

    def _start_for(self, path: Path) -> Path:
        """Returns the outermost ancestor of a path that differs from the index, or else the path."""
        for length in range(len(self._folder.path) + 1, len(path)):
            if path[:length] not in self._synced and not self._is_synced_directory(path[:length]):
                path = path[:length]
                break
            self._synced.add(path[:length])
        # Only a listing of the parent tells which indexed name a rewritten one stands for.
        return path[:-1] if self._tree.names.rewrites_names and path != self._folder.path else path

    def _list(self, listing: Listing) -> None:
        """Finds the names that a directory has on disk or in the index."""
        directory = listing.directory
        known = self._store.files.names_in(self._folder, directory)
        try:
            if disk_names.holds_refs(directory) and not self._folder.is_read_only:
                with Writer(self._tree) as writer:
                    writer.rename_ref_copies(directory)
            children = self._tree.children(directory)
            if not children:  # Its rules count too, since a version of them may be known and not placed.
                self._scope.excludes((*directory, IGNORE_FILE), is_directory=False)
        except (FileNotFoundError, NotADirectoryError):
            return  # The directory has just moved. The next scan deals with it.
        except OSError as error:
            self._indexer.problems[directory] = f"cannot be listed: {describe(error)}"
            return
        if MARKER in children and nesting.keep_out_if_marked(self._store, self._folder, directory):
            self._indexer.note_excluded(directory)
            return
        if self._tree.names.rewrites_names:
            children = self._as_written(directory, children, known)
        listing.with_journal = set(filter(None, (database_for((*directory, name)) for name in children)))
        listing.gone = known.difference(children)
        listing.names = sorted(
            [*children, *listing.gone], key=lambda name: _walking_order((name,)), reverse=True
        )

    def _check_names(self, listing: Listing, work: float) -> bool:
        """Checks a directory's next names, and returns True if some are left."""
        assert listing.names
        directory, some = listing.directory, listing.names[-_NAMES:]
        known = self._store.files.stats_in(self._folder, directory, min(some), max(some))
        self._with_journal = listing.with_journal
        self._check_cancelled()
        for _ in some:
            name = listing.names.pop()
            # Only a name that the disk has just listed is known to be spelt so. Another may open a file too.
            take_stat = self._tree.find if self.may_be_outdated or name in listing.gone else self._tree.stat
            self._check_path((*directory, name), take_stat, known.get(name), indexed=name in known)
            self._names_checked += 1
            if self._indexer.work >= work and self._may_stop(directory):
                break
        return bool(listing.names)

    def _as_written(self, directory: Path, listed: list[bytes], known: Iterable[bytes]) -> list[bytes]:
        """Returns names that the disk has rewritten as they are in the index, or else in the space."""
        spelling = self._tree.names.spelling
        written_as = {spelling(name): name for name in known}
        if any(spelling(name) not in written_as and not names.is_marker(name) for name in listed):
            in_space = Catalogue(self._store.entries, self._space.namespace).children(directory)
            for name in sorted(path[-1] for path, _ in in_space):
                written_as.setdefault(spelling(name), name)
        return [written_as.get(spelling(name), name) for name in listed]

    def _check_path(
        self,
        path: Path,
        take_stat: Callable[[Path], FileStat | None],
        trusted: FileStat | None,
        *,
        indexed: bool,
    ) -> None:
        """Compares one path with the index. `trusted` is its indexed `FileStat`, if that can be relied on."""
        if names.is_marker(path[-1]):
            return
        file_stat = None
        try:
            file_stat = take_stat(path)
            file_stat = file_stat if file_stat and is_syncable(file_stat) else None
            if (inner := self._space.folder_for(path)) != self._folder:
                if file_stat is not None and not (inner and inner.is_drive):
                    self._indexer.problems[path] = "is not sent from here, because another folder syncs it"
            elif file_stat is None:
                if indexed:
                    self._note_vanished([path, *self._store.files.below(self._folder, path)])
            elif self._scope.excludes(path, is_directory=file_stat.is_directory):
                if indexed:
                    self._indexer.note_excluded(path)
            elif file_stat.is_directory and self._tree.is_mount_point(path):
                self.mount_points.append(path)
                self._indexer.examine(path, file_stat, indexed=indexed)
            else:
                if path[-1] in _NEAR_NAMES:
                    self._indexer.problems[path] = _MISNAMED
                self._examine_if_changed(path, file_stat, trusted, indexed=indexed)
        except Changed:
            pass  # The file is still being written. The next scan deals with it.
        except RulesUnusable as error:
            self._indexer.problems[path] = f"is not sent, because {error}"
        except OSError as error:
            is_expected = isinstance(error, fs.SystemJunction) and not self._store.files.get(
                self._folder, path
            )
            if file_stat is not None or not (is_expected or self._is_ignored(path)):
                self._indexer.problems[path] = f"cannot be read: {describe(error)}"

    def _is_ignored(self, path: Path) -> bool:
        """Returns True if the rules cover a path that cannot even be told to be a file or a directory."""
        with suppress(OSError):
            return self._scope.ignores.ignores(path, is_directory=True)
        return False

    def _examine_if_changed(
        self, path: Path, file_stat: FileStat, trusted: FileStat | None, *, indexed: bool
    ) -> None:
        """Queues a directory for listing, and passes the path to the indexer if it may have changed."""
        if file_stat.is_directory:
            if sum(map(len, path)) > MAX_PATH_BYTES:
                self._indexer.problems[path] = "cannot be sent, nor can anything in it: the path is too long"
                return
            if len(path) < names.MAX_DEPTH:
                self._found_directories.append(path)
            elif self._tree.children(path):
                self._indexer.problems[path] = _TOO_DEEP
        may_have_journal = file_stat.is_file and (trusted is None or path in self._with_journal)
        has_journal = (
            may_have_journal and indexed and journal_of(self._tree, path, file_stat.size) is not None
        )
        if file_stat != trusted or has_journal:
            if (
                indexed
                and not file_stat.is_directory
                and (below := self._store.files.below(self._folder, path))
            ):
                self.replaced_a_directory = True
                self._note_vanished(below)
            self._check_cancelled()
            self._indexer.examine(path, file_stat, indexed=indexed, has_journal=has_journal)

    def _note_vanished(self, paths: list[Path]) -> None:
        for path in paths:
            old = self._store.files.get(self._folder, path)
            if old:
                self._indexer.modes.note_vanished(old)
            if old and self._scope.excludes(path, is_directory=old.stat.is_directory):
                self._store.files.exclude(self._folder, path)
            elif old and not self._tree.can_hold(old):
                # The folder has been copied to a disk that cannot hold the file, and nobody has deleted it.
                with self._store.index.transaction():
                    self._store.files.remove(self._folder, path)
                    self._store.entries.dirty_paths.add(self._folder.namespace, path)
        self._vanished += paths

    def _is_synced_directory(self, path: Path) -> bool:
        known = self._store.files.get(self._folder, path)
        with suppress(OSError):
            if known and known.state is State.SYNCED and known.stat.is_directory:
                is_same = self._tree.find(path) == known.stat and not self._tree.is_mount_point(path)
                return is_same and not nesting.is_inner_folder(self._store, self._tree, path)
        return False

    def _reports_on(self, path: Path) -> bool:
        """Returns True if this scan is the one that reports problems at the path.

        That includes a place where another folder is bound, unless that folder is a drive.
        """
        folder = self._space.folder_for(path)
        is_drive = folder is not None and folder.is_drive
        return folder == self._folder or (not is_drive and self._space.folder_for(path[:-1]) == self._folder)


def _walking_order(path: Path) -> tuple[bool, Path]:
    """Orders siblings by name, except that a repository's objects are read after the refs to them."""
    return path[-1:] == (b"objects",), path
