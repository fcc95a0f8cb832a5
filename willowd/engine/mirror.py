"""Handling dirty paths on a mirror, which can tell by the vectors alone what is current."""

from collections.abc import Iterable

from capabilities.paths import Path
from store.blobs.copies import Copy
from store.index.problems import Stage
from store.model.records import dominates
from store.store import Store

NO_ROOM = "does not fit in this mirror's quota"


def merge_paths(store: Store, namespace: bytes, paths: Iterable[Path]) -> None:
    """Decides what to fetch and what to drop at these paths. Do not hold the index's lock."""
    dropped: list[Copy] = []
    with store.index.transaction():
        _merge_in_transaction(store, namespace, paths, dropped)
    # A backend may be slow, so it is never called under that lock. After a crash, `spool.tidy` does this.
    store.copies.delete_content(dropped)


def _merge_in_transaction(store: Store, namespace: bytes, paths: Iterable[Path], dropped: list[Copy]) -> None:
    waiting = store.problems.below(namespace, Stage.WRITE, ())
    gains = store.quota.gains
    store.quota.note_change()
    for path in paths:
        fits = _merge_path(store, namespace, path, dropped)
        if fits and path in waiting:
            store.problems.note(namespace, Stage.WRITE, path, None)
        elif not fits and path not in waiting:
            store.problems.note(namespace, Stage.WRITE, path, NO_ROOM)
    for fork in store.forks.of(namespace):  # Only a member can make a conflict copy of a fork.
        store.forks.remove(fork)
    if store.quota.gains != gains:
        try_again(store)


def try_again(store: Store) -> None:
    """Marks as dirty the paths that did not fit in the quota. Call it when there may be more room."""
    for space in store.spaces.all():
        waiting = store.problems.below(space.namespace, Stage.WRITE, ()) if space.is_mirror else ()
        store.entries.dirty_paths.add_each([(space.namespace, path) for path in waiting])


def _merge_path(store: Store, namespace: bytes, path: Path, dropped: list[Copy]) -> bool:
    """Marks a path's current content as wanted, and drops its stale copies. Returns True if all fits."""
    entries = store.entries.at(namespace, path)
    standing = [entry.record.vector for entry in entries if not entry.quarantined]
    current = [entry for entry in entries if not any(dominates(v, entry.record.vector) for v in standing)]
    for entry in entries:
        store.entries.set_live(entry, entry in current)
        if entry not in current and store.entries.wanted.has(entry):
            store.entries.wanted.set_to(entry, False)
            store.quota.note_freed()
    needed = {
        entry.copy for entry in (*current, *(item.entry for item in store.set_aside.at(namespace, path)))
    }
    stale = [copy for copy in store.copies.of_path(namespace, path) if copy.id not in needed]
    lacking = [entry for entry in current if entry.copy is None and entry.record.content.size]
    fits = True
    for entry in lacking:
        size = entry.record.content.size
        if store.entries.wanted.has(entry) or store.quota.take(size):
            store.entries.wanted.set_to(entry, True)
        elif stale and store.quota.take(size - sum(copy.record.content.size for copy in stale)):
            _drop(store, stale, dropped)
            store.entries.wanted.set_to(entry, True)
        else:
            fits = False
    if not lacking:  # While content is lacking, the old version spares fetching the chunks that it shares.
        _drop(store, stale, dropped)
        store.problems.note(namespace, Stage.FETCH, path, None)
    return fits


def _drop(store: Store, copies: list[Copy], dropped: list[Copy]) -> None:
    """Forgets these copies, and moves them from `copies` to `dropped`."""
    while copies:
        dropped.append(copies.pop())
        store.copies.forget(dropped[-1].id)
        store.quota.note_freed()
