"""Working off changed paths on a mirror, which can tell by the vectors alone what is current."""

from collections.abc import Iterable

from capabilities.paths import Path
from store.blobs.copies import Copy
from store.index.problems import Stage
from store.model.records import dominates
from store.store import Store

NO_ROOM = "does not fit in this mirror's quota"


def settle(store: Store, namespace: bytes, paths: Iterable[Path]) -> None:
    """Decides what to fetch and what to drop at these paths. Do not hold the index's lock."""
    dropped: list[Copy] = []
    with store.index.transaction():
        _settle_paths(store, namespace, paths, dropped)
    # A backend may be slow, so it is never called under that lock. After a crash, `spool.tidy` does this.
    store.copies.delete_content(dropped)


def _settle_paths(store: Store, namespace: bytes, paths: Iterable[Path], dropped: list[Copy]) -> None:
    waiting, gains = store.problems.below(namespace, Stage.WRITE, ()), store.quota.gains
    store.quota.note_change()
    for path in paths:
        fits = _settle_path(store, namespace, path, dropped)
        if fits == (path in waiting):
            store.problems.note(namespace, Stage.WRITE, path, None if fits else NO_ROOM)
    for fork in store.forks.of(namespace):  # only a member can make a conflict copy of one
        store.forks.remove(fork)
    if store.quota.gains != gains:
        try_again(store)


def try_again(store: Store) -> None:
    """For when there may be more room."""
    for space in store.spaces.all():
        waiting = store.problems.below(space.namespace, Stage.WRITE, ()) if space.is_mirror else ()
        store.entries.dirty_paths.add_each([(space.namespace, path) for path in waiting])


def _settle_path(store: Store, namespace: bytes, path: Path, dropped: list[Copy]) -> bool:
    """Whether all that is current there fits."""
    entries = store.entries.at(namespace, path)
    standing = [entry.record.vector for entry in entries if not entry.quarantined]
    current = [entry for entry in entries if not any(dominates(v, entry.record.vector) for v in standing)]
    for entry in entries:
        store.entries.set_live(entry, entry in current)
        if entry not in current and store.entries.wanted.has(entry):
            store.entries.wanted.set_to(entry, False)
            store.quota.note_freed()
    stale = [c for c in store.copies.of_path(namespace, path) if all(h.copy != c.id for h in current)]
    lacking, fits = [entry for entry in current if entry.copy is None and entry.record.content.size], True
    for entry in lacking:
        size = entry.record.content.size
        if store.entries.wanted.has(entry) or store.quota.take(size):
            store.entries.wanted.set_to(entry, True)
        elif stale and store.quota.take(size - sum(copy.record.content.size for copy in stale)):
            _drop(store, stale, dropped)
            store.entries.wanted.set_to(entry, True)
        else:
            fits = False
    if not lacking:  # until then the old version spares fetching the chunks that stay
        _drop(store, stale, dropped)
        store.problems.note(namespace, Stage.FETCH, path, None)
    return fits


def _drop(store: Store, copies: list[Copy], dropped: list[Copy]) -> None:
    while copies:
        dropped.append(copies.pop())
        store.copies.forget(dropped[-1].id)
        store.quota.note_freed()
