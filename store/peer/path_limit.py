"""A cap on the records at one path, which are all loaded and compared whenever that path is merged.

A grant from the owner has one author, but its holder can pass it on to any number of keys. So the cap is
shared by all who were passed one grant, and takes no room from anybody else.
"""

from collections.abc import Sequence

from capabilities.meadowcap import verified_capability
from capabilities.paths import Path
from capabilities.tokens import AuthorisedEntry
from store.model.records import file_path
from store.store import Store

# This is room for 15 of the largest records, or for some 100 writers who have all edited one file.
MAX_BYTES_AT_PATH = 512 * 1024
# Each record counts this much more than its bytes, since the time to merge grows with their number too.
_RECORD_BYTES = 2048

_OVER_LIMIT = (
    "has more versions from the devices below one grant than can be merged, so further ones were not taken "
    "and stay with their writers; revoke the grant that was passed on so often"
)


def within_path_limit(store: Store, entries: Sequence[AuthorisedEntry]) -> list[AuthorisedEntry]:
    """Returns the entries that fit, and leaves a notice at the path of any other.

    Call it in the transaction that stores them. An entry that is no larger than the one it replaces fits.
    """
    passed_on = [entry for entry in entries if len(entry.capability.delegations) > 1]
    if not passed_on:
        return list(entries)
    # The sizes are kept by path and the owner's grant, and then by author.
    sizes: dict[tuple[Path, bytes], dict[bytes, int]] = {}
    refused = set()
    for namespace in {entry.entry.namespace for entry in passed_on}:
        in_space = [entry for entry in passed_on if entry.entry.namespace == namespace]
        for path, author, capability, size in store.entries.sizes_at(namespace, {*map(_path, in_space)}):
            origin = verified_capability(capability).origin
            sizes.setdefault((path, origin), {})[author] = _RECORD_BYTES + len(capability) + size
        for entry in in_space:
            sizes_here = sizes.setdefault((_path(entry), entry.capability.origin), {})
            signed, author = entry.signed, entry.entry.subspace
            size = _RECORD_BYTES + len(signed.capability) + len(signed.entry) + len(signed.payload)
            growth = size - sizes_here.get(author, 0)
            if growth > 0 and sum(sizes_here.values()) + growth > MAX_BYTES_AT_PATH:
                refused.add(entry.id)
                store.notices.add(namespace, "crowded", _path(entry), _OVER_LIMIT)
            elif growth > 0:
                sizes_here[author] = size
    return [entry for entry in entries if entry.id not in refused]


def _path(entry: AuthorisedEntry) -> Path:
    return entry.opened.path if entry.opened else file_path(entry.entry.path)
