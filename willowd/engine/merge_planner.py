"""Deciding, for each dirty path, what is shown, what must be fetched and what is no longer needed."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from capabilities.errors import Malformed
from capabilities.paths import Path
from store.blobs.copies import Copies
from store.blobs.history import History
from store.index.entries import Entries
from store.index.files import Files, IndexedFile, State
from store.index.problems import Problems, Stage
from store.index.set_aside import SetAside
from store.model.records import covers
from store.model.stored_entry import StoredEntry
from store.state.spaces import Folder, Space
from willowd.engine.deselection import Deselection
from willowd.folders.names import MAX_DEPTH
from willowd.folders.planner import AwaitsRules, Planner, Refused
from willowd.folders.scope import is_selected
from willowd.merging.conflict_names import conflict_path, original_of, start_of_copies
from willowd.merging.meta import Kind
from willowd.merging.publisher import Publisher
from willowd.merging.versions import Outcome, Version

KEPT_UNSENT = (
    "was set aside, since its author's access has ended, so it is kept here and not sent; "
    "delete it, or edit or rename it to make it your own"
)


class MergePlanner:
    """Plans one batch of one space, and adds the changes on disk to the folders' planners.

    Use it with the engine's lock, inside a transaction of the index.
    """

    def __init__(
        self,
        entries: Entries,
        copies: Copies,
        files: Files,
        history: History,
        problems: Problems,
        set_aside: SetAside,
        space: Space,
        publisher: Publisher,
        planners: Mapping[Folder, Planner],
        now: int,
    ) -> None:
        """`planners` has a planner for each folder that is ready."""
        self._entries = entries
        self._copies = copies
        self._files = files
        self._history = history
        self._problems = problems
        self._set_aside = set_aside
        self._space = space
        self._catalogue = publisher.catalogue
        self._planners = planners
        self._now = now
        self._deselection = Deselection(entries, copies, files, space, publisher, now)
        self._known_problems = {(p.stage, p.path) for p in self._problems.of(space.namespace)}

    def plan(self, changed: Iterable[Path], lone: Sequence[StoredEntry]) -> None:
        """Plans the changed paths, their ancestors and their conflict copies.

        `lone` holds the entries at changed paths that have no other entry at or below them.
        """
        done = self._plan_new_files(lone)
        # A directory exists as long as something is below it, so a change bears on every ancestor.
        ends = {path[:-1] if path in done else path for path in changed}
        above = {path[:length] for path in ends for length in range(1, min(len(path), MAX_DEPTH + 1))}
        pending = sorted((above | ends) - {()})
        seen = set(pending)
        merged = []
        while pending:
            path = pending.pop()
            folder = self._space.folder_for(path)
            if folder is not None and folder not in self._planners:
                continue  # The whole folder is marked dirty when it becomes ready.
            outcome = self._merge(path, self._planners[folder] if folder else None)
            # Only a flag is kept, because an outcome holds all of its decoded records in memory.
            merged.append((path, not outcome.winner))
            related = set(self._related(path, outcome, folder)) - seen
            seen |= related
            pending += sorted(related)
        for path, deleted in merged:
            self._retire(path, deleted=deleted)
        self._deselection.finish()

    def _plan_new_files(self, lone: Sequence[StoredEntry]) -> set[Path]:
        """Plans together the files with nothing to merge, replace or retire, and returns their paths."""
        space = self._space
        marked = self._entries.marked(space.namespace) if lone else []
        unusual = {path for _, path in self._known_problems}
        if lone:
            for folder in self._planners:
                marked += self._files.marked(folder)
                unusual.update(self._files.stats_at(folder, [entry.path for entry in lone]))
        near_conflicts = {
            path[:length] for path in marked for length, name in enumerate(path) if original_of(name)
        }
        plain = []
        for entry in lone:
            if (
                entry.path not in unusual
                and entry.path[:-1] not in near_conflicts
                and is_selected(space, entry.path)
            ):
                with suppress(Malformed, Refused):
                    if self._plan_new_file(entry):
                        plain.append(entry)
        self._entries.wanted.add_all(
            [entry for entry in plain if entry.copy is None and entry.record.content.size]
        )
        return {entry.path for entry in plain}

    def _plan_new_file(self, entry: StoredEntry) -> bool:
        """Plans a file that has one record and no past. Returns False to leave it to `_merge`."""
        version = Version.of_entry(entry)
        folder = self._space.folder_for(entry.path)
        if version.kind is not Kind.FILE or (folder is not None and folder not in self._planners):
            return False
        planner = self._planners[folder] if folder else None
        return self._plan_selected(planner, entry.path, None, Outcome([version], version))

    def _plan_selected(
        self, planner: Planner | None, path: Path, old: IndexedFile | None, outcome: Outcome
    ) -> bool:
        """Plans the change at a selected path, or raises `Refused`. Returns True to fetch its content."""
        if planner is None:
            return True
        if planner.excludes(path, old, outcome.winner):
            return False
        if old and self._was_set_aside(old, outcome):
            raise Refused(KEPT_UNSENT)
        planner.plan(path, old, outcome.winner)
        return True

    def _merge(self, path: Path, planner: Planner | None) -> Outcome:
        """Merges the versions at one path, plans the change on disk, and returns the outcome."""
        old = planner.indexed(path) if planner else None
        outcome = self._catalogue.at(path)
        selected = wanted = is_selected(self._space, path)
        adopted = [self._adopt(path, version, old) for version in outcome.shown if selected]
        if any(adopted):
            outcome = self._catalogue.at(path)
            if outcome.losers:  # Their conflict copies may have been planned earlier in this batch.
                self._entries.dirty_paths.add(self._space.namespace, path)
        self._clear_problem(Stage.WRITE, path)
        self._clear_problem(Stage.WAIT, path)
        if old or not selected or outcome.winner is None or outcome.winner.has_content:
            self._clear_problem(Stage.RETURN, path)
        try:
            if selected:
                wanted = self._plan_selected(planner, path, old, outcome)
            elif planner and old and not self._was_set_aside(old, outcome):
                self._deselection.plan_eviction(planner, old, outcome)
        except Refused as refusal:
            self._problems.note(self._space.namespace, Stage.WAIT, path, str(refusal))
            wanted = selected and not isinstance(refusal, AwaitsRules)
        self._mark(path, outcome, wanted=wanted)
        self._deselection.note_merged(outcome)
        return outcome

    def _mark(self, path: Path, outcome: Outcome, *, wanted: bool) -> None:
        """Notes which records are shown, and which of them lack their content."""
        live = {entry.id for version in outcome.shown for entry in version.sources}
        lacking = {version.sources[0].id for version in outcome.shown if wanted and not version.has_content}
        for version in outcome.versions:
            for entry in version.sources:
                if entry.path == path:
                    self._entries.set_live(entry, entry.id in live)
                    if entry.copy is None:
                        self._entries.wanted.set_to(entry, entry.id in lacking)
        if not lacking:
            self._clear_problem(Stage.FETCH, path)

    def _adopt(self, path: Path, version: Version, old: IndexedFile | None) -> bool:
        """Links a version's entries to a copy of their content at their own path. Returns True if any was."""
        lacking = [entry for entry in version.sources if entry.copy is None]
        if not lacking or version.content.size == 0:
            return False
        copies = self._copies
        near = [copies.get(old.copy if old else None), *copies.of_path(self._space.namespace, path)]
        equal = [copy for copy in near if copy and copy.record.content == version.content]
        adopted = False
        for entry in reversed(lacking):
            if copy := next((copy for copy in equal if copy.may_fill(entry, self._now)), None):
                copies.adopt(copy, entry)
                adopted = True
        return adopted

    def _related(self, path: Path, outcome: Outcome, folder: Folder | None) -> Iterable[Path]:
        """Yields a path's conflict copies, present and past, and the paths that may be its original."""
        yield from (conflict_path(path, loser) for loser in outcome.losers)
        yield from self._catalogue.originals(path)
        if folder is not None:
            yield from self._files.beginning(folder, path[:-1], start_of_copies(path[-1]))

    def _retire(self, path: Path, *, deleted: bool) -> None:
        """Moves a path's unused spooled copies to the history, unless content is still wanted there.

        A file's last whole version thus stays until its successor is whole.
        """
        namespace = self._space.namespace
        spooled = [c for c in self._copies.of_path(namespace, path) if c.place is None and c.retired is None]
        if not spooled or self._entries.wanted.has_any_at(namespace, path):
            return
        for copy in spooled:
            if not is_selected(self._space, path) and not self._deselection.release(copy):
                continue
            # Content that was fetched only for a set-aside entry has never been a version of the file.
            if self._copies.retire_if_unused(copy, self._now) and not (
                copy.pristine and self._entries.using(copy.id)
            ):
                self._history.add(namespace, path, copy.record, copy.id, self._now, deleted=deleted)

    def _was_set_aside(self, old: IndexedFile, outcome: Outcome) -> bool:
        """Returns True if a file's record has been set aside. Nobody has deleted it, so it stays."""
        return (
            outcome.winner is None
            and old.state in (State.SYNCED, State.EXCLUDED)
            and not old.stat.is_directory
            and not any(covers(version.vector, old.record.vector) for version in outcome.versions)
            and self._set_aside.explains(self._space.namespace, old.path, old.record)
        )

    def _clear_problem(self, stage: Stage, path: Path) -> None:
        if (stage, path) in self._known_problems:
            self._problems.note(self._space.namespace, stage, path, None)
