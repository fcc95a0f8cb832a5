"""Working off changed paths: what is shown, what must be fetched, and what each folder needs."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from capabilities.paths import Path
from store.files import Indexed, Phase
from store.held import Held
from store.problems import Stage
from store.spaces import Folder, Space
from store.store import Store
from willowd.catalogue import Catalogue
from willowd.conflict_names import conflict_path, start_of_copies
from willowd.folders import names
from willowd.folders.placer import Change
from willowd.meta import Kind
from willowd.versions import Outcome, Version


class Settler:
    """Plans one batch of one space. Call it inside a transaction of the index."""

    def __init__(self, store: Store, space: Space, now: int) -> None:
        self._store = store
        self._space = space
        self._now = now
        self._catalogue = Catalogue(store.entries, space.namespace)
        self._ready = {folder for folder in space.folders if store.files.phase(folder) is Phase.READY}
        self._troubled = {(p.stage, p.path) for p in store.problems.of(space.namespace)}
        self.changes: dict[Folder, list[Change]] = defaultdict(list)

    def plan(self, changed: Iterable[Path]) -> None:
        # A directory exists as long as something is below it, so a change bears on every ancestor.
        pending = sorted({path[:length] for path in changed for length in range(1, len(path) + 1)})
        seen = set(pending)
        reviewed = []
        while pending:
            path = pending.pop()
            folder = self._space.folder_for(path)
            if folder is not None and folder not in self._ready:
                continue  # all of it is settled when it becomes ready
            old = self._store.files.get(folder, path) if folder and path != folder.path else None
            outcome = self._review(path, old)
            reviewed.append(path)
            if folder is not None:
                self._plan_change(folder, path, old, outcome.winner)
            related = set(self._related(path, outcome, folder)) - seen
            seen |= related
            pending += related
        for path in reviewed:
            self._retire(path)

    def _review(self, path: Path, old: Indexed | None) -> Outcome:
        """Marks which records count, and finds content for those that are shown."""
        outcome = self._catalogue.at(path)
        if any([self._adopt(path, version, old) for version in outcome.shown]):  # noqa: C419 - no short cut
            outcome = self._catalogue.at(path)
        live = {held.id for version in outcome.shown for held in version.sources}
        wanted = {version.sources[0].id for version in outcome.shown if not version.is_here}
        for version in outcome.versions:
            for held in version.sources:
                if held.path == path:
                    self._store.entries.set_live(held, held.id in live)
                    if held.copy is None:
                        self._store.entries.set_wanted(held, held.id in wanted)
        self._clear_problem(Stage.WRITE, path)
        if not wanted:
            self._clear_problem(Stage.FETCH, path)
        return outcome

    def _adopt(self, path: Path, version: Version, old: Indexed | None) -> bool:
        """Lets records share a copy of their content that is at their own path already."""
        lacking: list[Held] = [held for held in version.sources if held.copy is None]
        if not lacking or version.content.size == 0:
            return False
        copies = self._store.copies
        near = [copies.get(old.copy if old else None), *copies.of_path(self._space.namespace, path)]
        equal = [copy for copy in near if copy and copy.content_id == version.content.id]
        adopted = False
        for held in reversed(lacking):
            if copy := next((copy for copy in equal if copy.may_fill(held, self._now)), None):
                copies.adopt(copy, held)
                adopted = True
        return adopted

    def _plan_change(self, folder: Folder, path: Path, old: Indexed | None, new: Version | None) -> None:
        if new is None:
            if old is not None and not old.local:
                self.changes[folder].append(Change(path, old, None))
            return
        if refusal := _refusal(folder, path, new):
            self._store.problems.note(self._space.namespace, Stage.WRITE, path, refusal)
            return
        if path == folder.path:
            return
        had = Version.of_record(old.record) if old else None
        if old and had and had.identity == new.identity:
            if old.local:
                return
            if (had.meta.executable, had.meta.mtime) == (new.meta.executable, new.meta.mtime):
                if old.record != new.record():
                    self._store.files.put(folder, replace(old, record=new.record()))
                return
        elif not new.is_here:
            return
        self.changes[folder].append(Change(path, old, new))

    def _related(self, path: Path, outcome: Outcome, folder: Folder | None) -> Iterable[Path]:
        """A path's conflict copies, present and past, and the path that it is one of."""
        yield from (conflict_path(path, loser) for loser in outcome.losers)
        yield from self._catalogue.originals(path)
        if folder is not None:
            yield from self._store.files.beginning(folder, path[:-1], start_of_copies(path[-1]))

    def _retire(self, path: Path) -> None:
        """A file's last whole version stays until its successor is whole."""
        spooled = [c for c in self._store.copies.of_path(self._space.namespace, path) if c.place is None]
        if spooled and not self._store.entries.wants_any(self._space.namespace, path):
            for copy in spooled:
                self._store.copies.retire_if_unused(copy, self._now)

    def _clear_problem(self, stage: Stage, path: Path) -> None:
        if (stage, path) in self._troubled:
            self._store.problems.note(self._space.namespace, stage, path, None)


def _refusal(folder: Folder, path: Path, version: Version) -> str | None:
    if path == folder.path and version.kind is not Kind.DIRECTORY:
        return "is not a directory, so a folder cannot mirror it; read it with 'willowd cat'"
    reason = next(filter(None, map(names.refusal, path[len(folder.path) :])), None)
    return reason and f"is not written, because {reason}"
