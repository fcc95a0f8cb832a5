"""Saves through a file that a program had open when a sync displaced it. They land in the spool."""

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


def bring_back(store: Store, tree: Tree, now: int) -> list[Path]:
    """Each returns to the folder as a conflict copy. It is the very file, so the program can write on."""
    folder, returned = tree.folder, []
    with Writer(tree) as writer:
        for copy_id, name, size, mtime in store.copies.shelved(folder):
            file_stat = writer.spooled_stat(name)
            if (
                file_stat is None
                or (file_stat.size, file_stat.mtime) == (size, mtime)
                or not (copy := store.copies.get(copy_id))
            ):
                continue
            if file_stat.size == size and spool.is_intact(folder, copy):  # a backup has only lost its time
                store.copies.note_shelved(copy_id, size, file_stat.mtime)
                continue
            saved = replace(Version.of_record(copy.record), timestamp=now, ids=(digest(name.encode()),))
            beside = conflict_path(copy.path, saved)
            for path in (beside, (*folder.path, beside[-1])):  # its directory may have gone
                with suppress(Changed, OSError):
                    writer.add(path, name, None)
                    writer.flush()
                    store.copies.forget(copy_id)
                    returned.append(path)
                    break
    return returned
