"""Decides which of the files that came with their entries are stored, by the rules for fetching one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

from capabilities.errors import Malformed
from store.blobs.download import Download
from store.index.phases import Phase
from store.store import Store
from willowd.engine.open_folders import OpenFolders
from willowd.folders.planner import Planner, Refused
from willowd.merging.rule_names import is_rule_file
from willowd.merging.versions import Version


def batches_to_store(
    store: Store, folders: OpenFolders, finished: Sequence[Download]
) -> Iterator[list[Download]]:
    """Yields the finished downloads that are to be kept. Store each batch before taking the next.

    Hold the engine's lock. Ignore files go first, since they decide about the others.
    """
    rule_files = [download for download in finished if is_rule_file(download.entry.path[-1])]
    others = [download for download in finished if not is_rule_file(download.entry.path[-1])]
    for downloads in (rule_files, others):
        enclosed = [download for download in downloads if download.is_enclosed]
        yield [download for download in downloads if not download.is_enclosed] + _wanted(
            store, folders, enclosed
        )


def _wanted(store: Store, folders: OpenFolders, enclosed: list[Download]) -> list[Download]:
    by_folder, wanted = defaultdict(list), []
    for download in enclosed:
        by_folder[store.spaces.folder_for(download.entry.namespace, download.entry.path)].append(download)
    for folder, downloads in by_folder.items():
        if folder is None or store.phases.of(folder) is not Phase.READY:
            continue
        with folders.opened(folder) as (space, tree):
            if space is None or tree is None:
                continue
            scope = folders.scope(space, tree)
            planner = Planner(store, tree, scope)
            for download in downloads:
                path = download.entry.path
                with suppress(Malformed, Refused):
                    if not (
                        planner.excludes(path, None, Version.of_entry(download.entry))
                        or scope.awaits_rules(path)
                    ):
                        wanted.append(download)
    return wanted
