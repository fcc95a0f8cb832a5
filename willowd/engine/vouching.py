"""Reviewing set-aside entries: vouching for those that this device may, and reporting the rest."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

from msgspec.structs import replace

from capabilities.access import is_seat
from capabilities.errors import Invalid
from capabilities.paths import Path
from capabilities.revocation import Cause
from store.blobs.copies import Copy
from store.index.files import State
from store.index.quarantine import is_superseded
from store.index.roles import Roles
from store.index.set_aside import Review, SetAsideEntry, Usage, budget_of
from store.model.records import covers
from store.model.stored_entry import StoredEntry
from store.state.spaces import Space
from store.store import Store
from willowd.merging.publisher import Publisher
from willowd.merging.versions import Outcome, Version


class SetAsideReview:
    """Reviews one batch of one space's set-aside entries.

    Use it with the engine's lock, inside a transaction of the index. A path must be reviewed before it is
    merged, so that a version that is vouched for never leaves the folder.
    """

    def __init__(
        self, store: Store, space: Space, publisher: Publisher, now: int, content_limit: int
    ) -> None:
        """Content is fetched for the user to look at, up to `content_limit` bytes for each grant."""
        self._store = store
        self._space = space
        self._publisher = publisher
        self._now = now
        self._recoveries = store.access_store.known.recoveries
        self._content_limit = content_limit

    def review(self, paths: Iterable[Path]) -> None:
        store, namespace = self._store, self._space.namespace
        if store.set_aside.has_any(namespace):
            for path in paths:
                for item in store.set_aside.at(namespace, path):
                    self._review(item)

    def revive_own_files(self) -> None:
        """Sends the files whose entries by this device were set aside, and are no longer stored."""
        store, publisher = self._store, self._publisher
        for path in store.set_aside.dropped_paths(self._space.namespace, publisher.device):
            folder = self._space.folder_for(path)
            row = store.files.get(folder, path) if folder and folder.path != path else None
            if row is None or row.state is not State.SYNCED or not self._may_publish(path):
                continue
            if not any(covers(v.vector, row.record.vector) for v in publisher.catalogue.at(path).versions):
                # A file's record has no date, and the new entry must be later than the one that was dropped.
                version = replace(Version.of_record(row.record), timestamp=self._now)
                with suppress(Invalid):
                    publisher.vouch(path, version, store.copies.get(row.copy))

    def take_in(self, entry: StoredEntry) -> bool:
        """Publishes a set-aside version as this device's own. Returns False if its content is not here.

        Raises `Invalid` if it cannot be published.
        """
        copy = content_of(self._store, entry)
        if copy is None and entry.record.content.size:
            return False
        self._publisher.vouch(entry.path, Version.of_entry(entry), copy)
        self._store.entries.remove_superseded(entry)
        return True

    def would_change(self, entry: StoredEntry) -> bool:
        """Returns True if the entry's path would show something else if the entry stood."""
        catalogue = self._publisher.catalogue
        with suppress(Invalid):  # A record that cannot be understood replaces nothing.
            with_it = catalogue.at(entry.path, also=[Version.of_entry(entry)])
            return _appearance(with_it) != _appearance(catalogue.at(entry.path))
        return False

    def _review(self, item: SetAsideEntry) -> None:
        store, entry = self._store, item.entry
        if is_superseded(entry, store.entries.at(entry.namespace, entry.path)):
            store.entries.remove_superseded(entry)
            return
        if item.review is Review.DISMISSED:
            return
        if not (self._space.is_mirror or self.would_change(entry)):
            store.set_aside.mark(item, Review.IRRELEVANT)
            store.entries.wanted.set_to(entry, False)
            return
        with suppress(Invalid):  # The entry is then reported like any other.
            if self._may_publish(entry.path) and self._may_vouch(item) and self.take_in(entry):
                return
        store.set_aside.mark(item, Review.OPEN)
        if self._should_fetch(entry):
            store.entries.wanted.set_to(entry, True)

    def _may_publish(self, path: Path) -> bool:
        return not (self._space.is_mirror or self._is_joining) and self._publisher.can_record(path)

    def _may_vouch(self, item: SetAsideEntry) -> bool:
        """Returns True if this device may take the version in without asking its user."""
        entry, known = item.entry, self._store.access_store.known
        if self._publisher.wrote(entry):
            return True
        if entry.is_from_predecessor or not item.is_timely:
            return False
        cause = known.cause_of(entry.capability)
        if cause in (None, Cause.REVOKED):
            return False
        if cause is Cause.EXPIRY and not self._roles.vacated_seat(entry.capability):
            return True
        return any(
            known.access.groups.has_removed(group, self._publisher.device, seat.receiver)
            for seat in filter(is_seat, entry.capability.lineage)
            for group in self._roles.groups_of(seat)
        )

    def _should_fetch(self, entry: StoredEntry) -> bool:
        """Returns True if peers would serve the entry's content to this device, and it fits."""
        store, size = self._store, entry.record.content.size
        reviewers = [self._space.root.user] if entry.is_from_predecessor else entry.capability.keys[:-1]
        if (
            not (self._publisher.device in reviewers and size)
            or content_of(store, entry)
            or store.entries.wanted.has(entry)
        ):
            return False
        # A thief may have written it, so nothing is dropped from the history to make room for it.
        with suppress(OSError):
            spool = store.copies.spool(self._space.folder_for(entry.path))
            usage = self._usage[budget_of(entry.capability, self._publisher.device, self._recoveries)]
            if usage.content + size <= self._content_limit and store.room.is_free(
                spool, size + self._bytes_wanted
            ):
                usage.content += size
                self._bytes_wanted += size
                return True
        return False

    @cached_property
    def _usage(self) -> defaultdict[bytes, Usage]:
        return self._store.set_aside.usage(self._space.namespace, self._publisher.device, self._recoveries)

    @cached_property
    def _bytes_wanted(self) -> int:
        return self._store.set_aside.wanted_bytes(self._space.namespace)

    @cached_property
    def _roles(self) -> Roles:
        return self._store.roles(self._space, self._now)

    @cached_property
    def _is_joining(self) -> bool:
        return self._store.phases.is_joining(self._space)


def content_of(store: Store, entry: StoredEntry) -> Copy | None:
    """Returns a copy of an entry's content: its own, or else an equal one that is kept for its path."""
    content = entry.record.content
    if not content.size:
        return None
    at_its_path = (
        c for c in store.copies.of_path(entry.namespace, entry.path) if c.record.content == content
    )
    return store.copies.get(entry.copy) or next(at_its_path, None)


def _appearance(outcome: Outcome) -> set[object]:
    """Returns what the records at a path show, without their times and without an implied directory."""
    return {(v.identity, v.meta.executable, v.meta.privacy) for v in outcome.shown if v.ids}
