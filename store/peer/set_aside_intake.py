"""Storing the entries that a peer hands in for this device's user to look at. None of them stands."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from msgspec.structs import replace

from capabilities.keyring import Keyring
from capabilities.tokens import AuthorisedEntry
from store.index.entry_rows import NEVER_STANDS, newly_stored
from store.index.quarantine import is_superseded
from store.index.set_aside import MAX_RECORD_BYTES, budget_of
from store.model.records import decode_record
from store.model.sealed import NoKey, open_entry
from store.peer.view import View
from store.state.spaces import Space
from store.store import Store

_UNREADABLE = (
    "was offered changes from before its recovery that are sealed with a key that this device never got; "
    "any member that had received them reports them in its own status, and can accept them"
)


def from_predecessors(
    store: Store, view: View, entries: Sequence[AuthorisedEntry]
) -> Iterator[AuthorisedEntry]:
    """Yields the entries that belong to a predecessor of a space that this device owns, as that space's."""
    for space in store.spaces.all():
        areas = [area for namespace, area in view.clear_areas() if namespace == space.namespace]
        if not (areas and space.former and store.spaces.secret(space.namespace)):
            continue
        for old in store.access_store.known.recoveries.predecessors(space.namespace):
            theirs = [authorised for authorised in entries if authorised.entry.namespace == old]
            keyring = store.spaces.former_keyring(space, old) if theirs and space.keyring else None
            for opened in filter(None, (_open(store, space, keyring, authorised) for authorised in theirs)):
                moved = replace(
                    opened, entry=replace(opened.entry, namespace=space.namespace), rank=NEVER_STANDS
                )
                if any(map(newly_stored(moved, 0, None).lies_in, areas)):
                    yield moved


def store_set_aside(store: Store, entries: Sequence[AuthorisedEntry]) -> None:
    """Stores entries as set aside, unless they are superseded or their grant has used up its room."""
    me, recoveries = store.spaces.device, store.access_store.known.recoveries
    usage = {
        space: store.set_aside.usage(space, me, recoveries) for space in {a.entry.namespace for a in entries}
    }
    fitting = []
    for authorised in entries:
        decode_record(authorised.signed.payload)  # The rest of this takes the record as checked.
        entry = newly_stored(authorised, 0, None)
        used = usage[entry.namespace][budget_of(authorised.capability, me, recoveries)]
        has_room = used.records < MAX_RECORD_BYTES
        if has_room and not is_superseded(entry, store.entries.at(entry.namespace, entry.path)):
            fitting.append(authorised)
    store.entries.insert_set_aside(fitting)


def _open(
    store: Store, space: Space, keyring: Keyring | None, authorised: AuthorisedEntry
) -> AuthorisedEntry | None:
    with suppress(NoKey):
        if opened := open_entry(keyring, authorised) if keyring else authorised:
            return opened
    store.notices.add(space.namespace, "unreadable", (), _UNREADABLE)
    return None
