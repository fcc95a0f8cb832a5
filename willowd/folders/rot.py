"""Content that the disk has changed by itself. It is fetched again, and never taken for an edit."""

from msgspec.structs import replace

from store.chunks import Suspect
from store.files import State
from store.problems import Stage
from store.store import Store
from willowd.folders.tree import Tree

DAMAGED = (
    "is damaged on this disk, and will be replaced from a peer that has it; "
    "if none does, restore it from a backup, or save it again to send it as it is"
)


def confirm(store: Store, suspect: Suspect, tree: Tree | None) -> None:
    """Hold the worker's lock. `tree` is that of the copy's folder, if it has one."""
    copy = store.copies.get(suspect.copy)
    if copy is None or (copy.folder and tree is None) or not store.chunks.is_damaged(copy, suspect):
        return
    with store.index.transaction():
        if tree is not None and copy.place is not None:
            old = store.files.get(tree.folder, copy.place)
            # A save changes the stamp, unless it came within one tick of the last.
            if (
                old is None
                or old.state is not State.SYNCED
                or not old.sure
                or tree.stamp(old.path) != old.stamp
            ):
                return
            store.files.put(tree.folder, replace(old, copy=None, state=State.DAMAGED))
            store.problems.note(copy.namespace, Stage.SCAN, old.path, DAMAGED)
        store.copies.forget(copy.id)
