"""The way in: what one peer may add to the store, within its view."""

from collections.abc import Iterable, Iterator
from functools import partial

from capabilities.errors import Unauthorised
from capabilities.paths import is_prefix
from capabilities.tokens import SignedEntry, authorise
from store.download import Download
from store.files import Phase
from store.held import Held
from store.problems import Stage, describe
from store.spaces import Folder
from store.store import Store
from store.view import View


class Intake:
    def __init__(self, store: Store, view: View) -> None:
        self._store = store
        self._view = view

    def accept(self, entries: Iterable[SignedEntry]) -> None:
        """Stores all of them, or raises `Invalid` and stores none."""
        checked = [authorise(signed) for signed in entries]  # before the lock, so other threads go on
        areas = self._view.areas()
        for entry in (authorised.entry for authorised in checked):
            if not any(
                namespace == entry.namespace and area.includes(entry.subspace, entry.path, entry.timestamp)
                for namespace, area in areas
            ):
                raise Unauthorised("an entry lies outside what the two devices share")
        store = self._store
        with store.index.transaction():
            before = store.entries.last_seq()
            for authorised in checked:
                if store.spaces.get(authorised.entry.namespace):  # else it was left just now
                    store.entries.insert(authorised)
            added = range(before + 1, store.entries.last_seq() + 1)
        self._view.skip_news(added)

    def begin(self, held: Held) -> Download | None:
        """Claims a file, unless it is being fetched already or is no longer wanted."""
        store = self._store
        if not store.landing.claim(held):
            return None
        if not store.entries.is_wanted(held):
            store.landing.release(held)
            return None
        spool = store.copies.spool(store.spaces.folder_for(held.namespace, held.path))
        return Download(held, spool, partial(self._view.local_chunk, held))

    def is_claimed(self, held: Held) -> bool:
        return self._store.landing.is_claimed(held.id)

    def is_wanted(self, held: Held) -> bool:
        return self._store.entries.is_wanted(held)

    def finish(self, download: Download) -> None:
        self._store.landing.finish(download)

    def give_up(self, download: Download, error: Exception | None = None) -> None:
        held = download.held
        self._store.landing.release(held)
        if error is not None and self.is_wanted(held):
            self._store.problems.note(held.namespace, Stage.FETCH, held.path, describe(error))

    def wake_others(self) -> None:
        """After files were finished or given up, once for many."""
        self._store.index.on_change()

    def note_reconciled(self) -> None:
        files = self._store.files
        for folder in self._folders():
            with self._store.index.transaction():
                if files.phase(folder) is Phase.JOINING:
                    files.set_phase(folder, Phase.RECONCILED)
                    files.ask_for_scan(folder)

    def is_settled(self) -> bool:
        """Whether all that is known in view has been scanned and written out, as far as it can be."""
        files, entries = self._store.files, self._store.entries
        if any(map(files.awaits_scan, self._folders())):
            return False
        return all(entries.is_settled(namespace, area.path) for namespace, area in self._view.areas())

    def can_take_all(self) -> bool:
        return all(self._store.files.phase(folder) is Phase.READY for folder in self._folders())

    def _folders(self) -> Iterator[Folder]:
        areas = self._view.areas()
        for folder in self._store.spaces.folders():
            if any(
                namespace == folder.namespace
                and (is_prefix(area.path, folder.path) or is_prefix(folder.path, area.path))
                for namespace, area in areas
            ):
                yield folder
