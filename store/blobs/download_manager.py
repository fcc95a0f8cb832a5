"""Shares downloads out among connections, and makes finished ones durable in batches."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

from capabilities.errors import Malformed
from store import bulk
from store.blobs.backends.base import BlobBackend, LocalFile
from store.blobs.copies import MIRRORED, Copies, NewCopy
from store.blobs.download import Download
from store.blobs.partials import Partials
from store.blobs.room import Room
from store.database import Database
from store.fs.disks import in_blocks
from store.index.entries import Entries
from store.index.problems import Problems, Stage, describe
from store.model.stored_entry import StoredEntry
from store.state.spaces import Spaces

# Several connections may work on one file of at least this size.
SHARED_SIZE = 16 * 1024 * 1024


class DownloadManager:
    """Owns the downloads that are under way, and guards them with its own lock.

    Any thread may call it, but `commit` needs the engine's lock.
    """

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
        # A download stays here, by entry id, until it is committed or its last connection has released it.
        self._claimed: dict[bytes, Download] = {}
        self._connections: Counter[Download] = Counter()  # This counts the connections that work on each.
        self._finished: list[Download] = []

    def claim(self, entry: StoredEntry, *, insist: bool = False) -> Download | None:
        """Starts or joins an entry's download, or returns None if the caller is not to work on it.

        A connection joins an unfinished download only if the file is large, or with `insist`, which also lets
        it ask again for every awaited chunk.
        """
        with self._lock:
            download = self._claimed.get(entry.id)
            if download is None:
                spool = self._copies.spool(self._spaces.folder_for(entry.namespace, entry.path))
                download = Download(entry, spool, self._room, self._estimates)
                if not download.is_small and not self._take_file(download):
                    return None
                self._claimed[entry.id] = download
            elif download not in self._connections or not (
                insist or entry.record.content.size >= SHARED_SIZE
            ):
                return None
            elif insist:
                download.ask_again()
            self._connections[download] += 1
            return download

    def take_whole(self, entry: StoredEntry, data: bytes) -> Download | None:
        """Queues an entry's only chunk for `commit`. Returns None if it is being fetched or is invalid."""
        spool = self._copies.spool(self._spaces.folder_for(entry.namespace, entry.path))
        download = Download(entry, spool, self._room, self._estimates)
        try:
            download.take_whole(data)
        except Malformed:  # It is fetched again, and then reported.
            return None
        with self._lock:
            if self._claimed.setdefault(entry.id, download) is not download:
                return None
            self._finished.append(download)
        return download

    def is_claimed(self, entry_id: bytes) -> bool:
        return entry_id in self._claimed

    def bytes_done(self, namespace: bytes) -> int:
        """Returns the bytes that a space's uncommitted downloads have so far."""
        with self._lock:
            return sum(d.bytes_done for d in self._claimed.values() if d.entry.namespace == namespace)

    def release(self, download: Download) -> None:
        """Takes one connection off a download, which ends if that was the last."""
        with self._lock:
            if self._connections[download] > 1:
                self._connections[download] -= 1
            elif self._connections.pop(download, None):
                self._end(download)

    def finish(self, download: Download) -> None:
        """Queues a complete download for `commit`."""
        with self._lock:
            if self._connections.pop(download, None):
                self._finished.append(download)

    def commit(
        self, batches: Callable[[list[Download]], Iterable[list[Download]]] = lambda all_: [all_]
    ) -> bool:
        """Stores the finished downloads durably as copies, and returns True if there were any.

        `batches` divides them, and may leave some out, which are then dropped.
        """
        with self._lock:
            finished, self._finished = self._finished, []
        mirrored = {space.namespace for space in self._spaces.all() if space.is_mirror}
        try:
            for batch in batches(finished):
                by_place = defaultdict(list)
                for download in batch:
                    by_place[download.spool, download.entry.namespace in mirrored].append(download)
                for (spool, is_mirrored), downloads in by_place.items():
                    self._commit(spool, downloads, is_mirrored=is_mirrored)
        finally:
            with self._lock:
                for download in finished:
                    self._end(download)
        if finished:
            self._db.changed.emit()
        return bool(finished)

    def _take_file(self, download: Download) -> bool:
        """Gives a download its partial file, and stops any that is filling it with a superseded version.

        Returns False instead if that other download is being committed, or this one is no longer wanted.
        """
        if previous := self._by_file.get(download.file):
            is_committing = previous not in self._connections and previous not in self._finished
            if is_committing or not self._entries.wanted.has(download.entry):
                return False
            if not self._connections.pop(previous, None):
                self._finished.remove(previous)
            previous.close()
            del self._claimed[previous.entry.id]
        self._by_file[download.file] = download
        self._partials.begin_use(download.file)
        return True

    def _end(self, download: Download) -> None:
        download.close()
        del self._claimed[download.entry.id]
        if not download.is_small:
            del self._by_file[download.file]
            self._partials.end_use(download.file)

    def _commit(self, spool: bytes, downloads: list[Download], *, is_mirrored: bool) -> None:
        folder = next((folder for folder in self._spaces.folders() if folder.spool == spool), None)
        if spool != self._copies.spool(folder):
            return  # Its folder has been left or moved.
        backend = self._copies.mirror_backend if is_mirrored else self._copies.backend(folder)
        suffix = MIRRORED if is_mirrored else ""
        names = {download: self._copies.new_name() + suffix for download in downloads}
        # A large download that has been superseded stays where it is, and the next version resumes from it.
        wanted = self._entries.wanted.among([d.entry.id for d in downloads if not d.is_small])
        names = {d: name for d, name in names.items() if d.is_small or d.entry.id in wanted}
        failed = self._put_durably(backend, spool, names)
        with self._db.transaction():
            # Entries are looked up by id, because one that gains a countersignature meanwhile is stored anew.
            wanted = self._entries.wanted.among([d.entry.id for d in names if not d.is_enclosed])
            wanted |= self._entries.without_copy([d.entry for d in names if d.is_enclosed])
            committed = [d for d in names if d.entry.id in wanted and d not in failed]
            seqs = [wanted[d.entry.id] for d in committed]
            new = [
                NewCopy(d.entry, d.manifest, d.entry.record.meta, folder, names[d], entry=seq)
                for d, seq in zip(committed, seqs, strict=True)
            ]
            self._entries.link_all(seqs, self._copies.add_all(new))
            self._entries.dirty_paths.add_unless_dirty([(d.entry.namespace, d.entry.path) for d in committed])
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
            with bulk.waiting():
                backend.flush([name for download, name in names.items() if download not in failed])
        except OSError as error:
            return dict.fromkeys(names, error)
        return failed
