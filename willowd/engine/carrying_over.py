"""The new owner's first work in a successor: signing anew all that the recovered space showed here."""

from contextlib import suppress

from msgspec.structs import replace

from capabilities.errors import Invalid
from capabilities.paths import Path
from store.index.files import State
from store.index.quarantine import Account
from store.model.records import join_vectors
from store.state.spaces import Space
from store.store import Store
from willowd.merging.conflict_names import conflict_path
from willowd.merging.meta import Kind
from willowd.merging.publisher import Publisher
from willowd.merging.versions import Version, undominated

# One transaction carries over this many paths.
_BATCH = 500


def is_due(store: Store, space: Space) -> bool:
    """Returns True if this device has recovered the space, and has not finished carrying it over."""
    succession = store.access_store.known.recoveries.by_successor.get(space.namespace)
    is_owner = succession is not None and succession.owner == store.spaces.device
    return is_owner and not store.quarantine.has_account(_account(space))


def carry_batch(store: Store, space: Space, publisher: Publisher, after: Path) -> Path | None:
    """Carries over the next paths after this one. Returns the path to go on from, or None after the last.

    Hold the engine's lock. A path that has been carried over is skipped, so any restart may begin anew.
    """
    with store.index.transaction():
        paths = store.entries.quarantined_paths(space.namespace, after, _BATCH)
        for path in paths:
            with suppress(Invalid):  # The old entries are then set aside, and reported.
                _carry(store, space, publisher, path)
        if paths:
            return paths[-1]
        store.quarantine.add_accounts([_account(space)])
    return None


def _carry(store: Store, space: Space, publisher: Publisher, path: Path) -> None:
    """Signs a path's conflict copies, and then its winner with a vector that covers all its records."""
    if any(
        publisher.wrote(entry) and not entry.quarantined for entry in store.entries.at(space.namespace, path)
    ):
        return
    outcome = publisher.catalogue.at(path)
    if not outcome.versions:
        return
    shown = [version for version in outcome.shown if version.ids]
    if not all(version.has_content for version in shown):
        _carry_what_is_here(store, space, publisher, path, shown)
        return
    for loser in outcome.losers:
        _copy_aside(store, publisher, path, loser)
    deletions = [v for v in undominated(outcome.versions) if v.kind is Kind.DELETED]
    if outcome.winner and outcome.winner.ids:
        kept = outcome.winner
    elif deletions:
        kept = deletions[0]
    else:  # Every version here has become a conflict copy.
        return
    vector = join_vectors(version.vector for version in outcome.versions)
    publisher.republish(path, replace(kept, vector=vector), store.copies.get(kept.copy))


def _carry_what_is_here(
    store: Store, space: Space, publisher: Publisher, path: Path, shown: list[Version]
) -> None:
    """Signs the versions that are here with their own vectors, so that the missing ones may yet come."""
    here = [(version, store.copies.get(version.copy)) for version in shown if version.has_content]
    folder = space.folder_for(path)
    row = store.files.get(folder, path) if folder and folder.path != path else None
    if not here and row and row.state is State.SYNCED and (row.copy or not row.record.content.size):
        here = [(Version.of_record(row.record), store.copies.get(row.copy))]
    if not (here or folder):  # The last whole version waits in the spool until the next one has arrived.
        spooled = [copy for copy in store.copies.of_path(space.namespace, path) if copy.retired is None]
        here = [(Version.of_record(copy.record), copy) for copy in spooled[-1:]]
    for version, _ in here[1:]:
        _copy_aside(store, publisher, path, version)
    for version, copy in here[:1]:
        publisher.republish(path, version, copy)


def _copy_aside(store: Store, publisher: Publisher, path: Path, loser: Version) -> None:
    copy = store.copies.get(loser.copy)
    if publisher.can_record(conflict_path(path, loser)):
        publisher.copy_aside(path, loser, copy)
    elif publisher.copy_to_short_name(path, loser, copy) is None:
        raise Invalid("its conflict copy has no name that fits")


def _account(space: Space) -> Account:
    return Account(space.namespace, space.namespace, ())
