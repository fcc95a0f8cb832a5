"""Shares downloads out among connections, and makes finished ones durable in batches."""

import threading
from collections import Counter, defaultdict
from contextlib import suppress

from store.blobs.backends.base import BlobBackend, LocalFile
from store.blobs.copies import Copies, NewCopy
from store.blobs.download import Download
from store.blobs.partials import Partials
from store.blobs.room import Room
from store.database import Database
from store.fs.disks import in_blocks
from store.index.entries import Entries
from store.index.problems import Problems, Stage, describe
from store.model.stored_entry import StoredEntry
from store.state.spaces import Spaces

# From this size on, several connections work on one file.
SHARED_SIZE = 16 * 1024 * 1024


# Ends the name of a mirror's copy, which is of no use without the index.
MIRRORED = ".sealed"


class DownloadManager:
    """Owns the downloads that are under way. Any thread may call it, but `land` needs the engine's lock."""

    def __init__(
        self,
        database: Database,
        spaces: Spaces,
        entries: Entries,
        copies: Copies,
        problems: Problems,
        room: Room,
        partials: Partials,
    ) -> None:
        self._db = database
        self._spaces = spaces
        self._entries = entries
        self._copies = copies
        self._problems = problems
        self._room = room
        self._partials = partials
        self._lock = threading.Lock()
        self._by_file: dict[bytes, Download] = {}
        self._estimates: dict[bytes, int] = {}
        self._claimed: dict[bytes, Download] = {}  # until it has landed, or the last worker has left
        self._workers: Counter[Download] = Counter()
        self._finished: list[Download] = []

    def claim(self, entry: StoredEntry, *, insist: bool = False) -> Download | None:
        """None if other connections see to it. To `insist` is to join them in any case."""
        with self._lock:
            download = self._claimed.get(entry.id)
            if download is None:
                spool = self._copies.spool(self._spaces.folder_for(entry.namespace, entry.path))
                download = Download(entry, spool, self._room, self._estimates)
                if not download.is_small and not self._take_file(download):
                    return None
                self._claimed[entry.id] = download
            elif download not in self._workers or not (insist or entry.record.content.size >= SHARED_SIZE):
                return None
            elif insist:
                download.ask_again()
            self._workers[download] += 1
            return download

    def is_claimed(self, entry_id: bytes) -> bool:
        return entry_id in self._claimed

    def bytes_done(self, namespace: bytes) -> int:
        """Of files that have not landed yet."""
        with self._lock:
            return sum(d.bytes_done for d in self._claimed.values() if d.entry.namespace == namespace)

    def release(self, download: Download) -> None:
        with self._lock:
            if self._workers[download] > 1:
                self._workers[download] -= 1
            elif self._workers.pop(download, None):
                self._end(download)

    def finish(self, download: Download) -> None:
        with self._lock:
            if self._workers.pop(download, None):
                self._finished.append(download)

    def commit(self) -> bool:
        """Whether there was anything to land."""
        with self._lock:
            finished, self._finished = self._finished, []
        by_spool = defaultdict(list)
        for download in finished:
            by_spool[download.spool].append(download)
        try:
            for spool, downloads in by_spool.items():
                self._commit(spool, downloads)
        finally:
            with self._lock:
                for download in finished:
                    self._end(download)
        if finished:
            self._db.changed.emit()
        return bool(finished)

    def _take_file(self, download: Download) -> bool:
        """Gives a download its partial file, and stops any that is filling it with a superseded version."""
        if rival := self._by_file.get(download.file):
            is_committing = rival not in self._workers and rival not in self._finished
            if is_committing or not self._entries.wanted.has(download.entry):
                return False
            if not self._workers.pop(rival, None):
                self._finished.remove(rival)
            rival.close()
            del self._claimed[rival.entry.id]
        self._by_file[download.file] = download
        self._partials.begin_use(download.file)
        return True

    def _end(self, download: Download) -> None:
        download.close()
        del self._claimed[download.entry.id]
        if not download.is_small:
            del self._by_file[download.file]
            self._partials.end_use(download.file)

    def _commit(self, spool: bytes, downloads: list[Download]) -> None:
        folder = next((folder for folder in self._spaces.folders() if folder.spool == spool), None)
        if spool != self._copies.spool(folder):
            return  # Its folder has been left or moved.
        backend = self._copies.backend(folder)
        mirrored = {space.namespace for space in self._spaces.all() if space.is_mirror}
        names = {
            download: self._copies.new_name() + (MIRRORED if download.entry.namespace in mirrored else "")
            for download in downloads
        }
        # A large download that has been superseded stays where it is, and the next version resumes from it.
        wanted = self._entries.wanted.among([d.entry.id for d in downloads if not d.is_small])
        names = {d: name for d, name in names.items() if d.is_small or d.entry.id in wanted}
        failed = self._put_durably(backend, spool, names)
        with self._db.transaction():
            # Entries are looked up by id, because one that gains a countersignature meanwhile is stored anew.
            wanted = self._entries.wanted.among([download.entry.id for download in names])
            committed = [d for d in names if d.entry.id in wanted and d not in failed]
            new = [NewCopy(d.entry, d.manifest, d.entry.record.meta, folder, names[d]) for d in committed]
            self._entries.link_all([wanted[d.entry.id] for d in committed], self._copies.add_all(new))
            self._entries.dirty_paths.add_each([(d.entry.namespace, d.entry.path) for d in committed])
            for download, cause in failed.items():
                entry = download.entry
                self._problems.note(entry.namespace, Stage.FETCH, entry.path, describe(cause))
        for download in committed:
            download.is_committed = True
        for download, name in names.items():
            if not download.is_committed:
                with suppress(OSError):
                    backend.delete(name)

    def _put_durably(
        self, backend: BlobBackend, spool: bytes, names: dict[Download, str]
    ) -> dict[Download, OSError]:
        """Stores the downloads with one flush, and returns those that failed."""
        failed: dict[Download, OSError] = {}
        sizes = {download: in_blocks(len(download.data or b"")) for download in names}
        try:
            all_fit = self._room.is_free(spool, sum(sizes.values()), len(sizes))
        except OSError:  # The spool has gone, which each file reports below.
            all_fit = True
        for download, name in names.items():
            try:
                if sizes[download] and not all_fit:
                    self._room.make(spool, sizes[download], (download.entry.namespace, download.entry.path))
                backend.put(name, LocalFile(download.file) if download.data is None else [download.data])
            except OSError as error:
                failed[download] = error
        try:
            backend.flush([name for download, name in names.items() if download not in failed])
        except OSError as error:
            return dict.fromkeys(names, error)
        return failed
