"""Shares downloads out among connections, and makes finished ones durable in batches."""

import os
import threading
from collections import Counter, defaultdict
from contextlib import suppress

from store import system
from store.copies import Copies, NewCopy
from store.database import Database
from store.download import Download
from store.entries import Entries
from store.held import Held
from store.problems import Problems, Stage, describe
from store.spaces import Folder, Spaces

# From this size on, several connections work on one file.
SHARED_SIZE = 16 * 1024 * 1024


# Ends the name of a mirror's copy, which is of no use without the index.
MIRRORED = ".sealed"


class Landing:
    def __init__(
        self, database: Database, spaces: Spaces, entries: Entries, copies: Copies, problems: Problems
    ) -> None:
        self._db = database
        self._spaces = spaces
        self._entries = entries
        self._copies = copies
        self._problems = problems
        self._lock = threading.Lock()
        self._claimed: dict[bytes, Download] = {}  # until it has landed, or the last worker has left
        self._workers: Counter[Download] = Counter()
        self._finished: list[Download] = []

    def claim(self, held: Held, *, insist: bool = False) -> Download | None:
        """None if other connections see to it. To `insist` is to join them in any case."""
        with self._lock:
            download = self._claimed.get(held.id)
            if download is None:
                spool = self._copies.spool(self._spaces.folder_for(held.namespace, held.path))
                download = self._claimed[held.id] = Download(held, spool)
            elif download not in self._workers or not (insist or held.record.content.size >= SHARED_SIZE):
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
            return sum(d.bytes_done for d in self._claimed.values() if d.held.namespace == namespace)

    def release(self, download: Download) -> None:
        with self._lock:
            if self._workers[download] > 1:
                self._workers[download] -= 1
            elif self._workers.pop(download, None):
                del self._claimed[download.held.id]
                download.close()

    def finish(self, download: Download) -> None:
        with self._lock:
            if self._workers.pop(download, None):
                self._finished.append(download)

    def land(self) -> bool:
        """Whether there was anything to land."""
        with self._lock:
            finished, self._finished = self._finished, []
        by_spool = defaultdict(list)
        for download in finished:
            by_spool[download.spool].append(download)
        try:
            for spool, downloads in by_spool.items():
                self._land(spool, downloads)
        finally:
            for download in finished:
                download.close()
                del self._claimed[download.held.id]
        if finished:
            self._db.on_change()
        return bool(finished)

    def _land(self, spool: bytes, downloads: list[Download]) -> None:
        folder: Folder | None = next((f for f in self._spaces.folders() if f.spool == spool), None)
        mirrored = {space.namespace for space in self._spaces.all() if space.is_mirror}
        names = {d: self._copies.new_name() + MIRRORED * (d.held.namespace in mirrored) for d in downloads}
        files = {download: b"%s/%s" % (spool, name.encode()) for download, name in names.items()}
        failed: dict[Download, OSError] = {}
        for download, file in files.items():
            try:
                _put(download, file)
            except OSError as error:
                failed[download] = error
        try:
            system.flush(spool, [file for download, file in files.items() if download not in failed])
        except OSError as error:
            failed = dict.fromkeys(downloads, error)
        with self._db.transaction():
            # By id: an entry that gains a countersignature meanwhile is stored anew.
            wanted = self._entries.wanted.among([download.held.id for download in downloads])
            landed = [d for d in downloads if d.held.id in wanted and d not in failed]
            new = [NewCopy(d.held, d.manifest, d.held.record.meta, folder, names[d]) for d in landed]
            self._entries.link_all(
                [wanted[download.held.id] for download in landed], self._copies.add_all(new)
            )
            self._entries.unsettled.add_each(
                [(download.held.namespace, download.held.path) for download in landed]
            )
            for download, cause in failed.items():
                self._problems.note(download.held.namespace, Stage.FETCH, download.held.path, describe(cause))
        for download in landed:
            download.has_landed = True
        for download, file in files.items():
            if not download.has_landed:
                with suppress(OSError):
                    os.unlink(file)


def _put(download: Download, file: bytes) -> None:
    if download.data is None:
        os.rename(download.file, file)
        return
    descriptor = os.open(file, system.WRITE_FLAGS | os.O_EXCL, 0o666)
    try:
        system.write_all(descriptor, download.data)
    finally:
        os.close(descriptor)
