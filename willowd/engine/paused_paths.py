"""Which dirty paths of a paused space are still written out. `resume` marks all paths as dirty again."""

from collections.abc import Iterable

from capabilities.paths import Path
from store.state.spaces import Space
from store.store import Store
from willowd.merging.publisher import Publisher


def own_unwritten(store: Store, space: Space, publisher: Publisher, paths: Iterable[Path]) -> list[Path]:
    """Returns the paths whose last change is this device's and is not on disk yet, as after `put` or `rm`."""
    found = []
    for path in paths:
        last = max(store.entries.at(space.namespace, path), key=lambda entry: entry.seq, default=None)
        if last is not None and publisher.wrote(last):
            folder = space.folder_for(path)
            on_disk = store.files.get(folder, path) if folder and folder.path != path else None
            if on_disk is None or on_disk.record != last.record:
                found.append(path)
    return found
