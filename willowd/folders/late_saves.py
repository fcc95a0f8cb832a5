"""Recovers saves to a file that a program still had open when a sync moved it to the spool."""

from contextlib import suppress

from msgspec.structs import replace

from capabilities.keys import digest
from capabilities.paths import Path
from store.store import Store
from willowd.folders import spool
from willowd.folders.tree import Changed, Tree
from willowd.folders.writer import Writer
from willowd.merging.conflict_names import conflict_path
from willowd.merging.versions import Version


def recover(store: Store, tree: Tree, now: int) -> list[Path]:
    """Moves each replaced file that has changed in the spool back into the folder, and returns their paths.

    Each becomes a conflict copy. It is renamed and not copied, so the program can go on writing to it.
    """
    folder = tree.folder
    returned = []
    with Writer(tree) as writer:
        for copy_id, name, size, mtime in store.copies.shelved(folder):
            file_stat = writer.spooled_stat(name)
            if file_stat is None or (file_stat.size, file_stat.mtime) == (size, mtime):
                continue
            copy = store.copies.get(copy_id)
            if copy is None:
                continue
            if file_stat.size == size and spool.is_intact(folder, copy):
                # Only the time differs, as it may after a restore from a backup.
                store.copies.note_shelved(copy_id, size, file_stat.mtime)
                continue
            saved = replace(Version.of_record(copy.record), timestamp=now, ids=(digest(name.encode()),))
            beside = conflict_path(copy.path, saved)
            # The folder's root is the second choice, because the file's directory may have gone.
            for path in (beside, (*folder.path, beside[-1])):
                with suppress(Changed, OSError):
                    writer.add(path, name, None)
                    writer.flush()
                    store.copies.forget(copy_id)
                    returned.append(path)
                    break
    return returned
