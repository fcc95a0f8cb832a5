"""Shares downloads out among connections, and makes finished ones durable in batches."""

import os
import threading
from collections import defaultdict
from contextlib import suppress

from store import system
from store.copies import Copies
from store.database import Database
from store.download import Download
from store.entries import Entries
from store.held import Held
from store.problems import Problems, Stage, describe
from store.spaces import Folder, Spaces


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
        self._claimed: set[bytes] = set()
        self._finished: list[Download] = []

    def claim(self, held: Held) -> bool:
        """One connection at a time fetches a file. The claim holds until it has landed or is released."""
        with self._lock:
            free = held.id not in self._claimed
            self._claimed.add(held.id)
            return free

    def is_claimed(self, entry_id: bytes) -> bool:
        return entry_id in self._claimed

    def release(self, held: Held) -> None:
        self._claimed.discard(held.id)

    def finish(self, download: Download) -> None:
        with self._lock:
            self._finished.append(download)

    def land(self) -> bool:
        """Whether there was anything to land."""
        with self._lock:
            finished, self._finished = self._finished, []
        by_spool = defaultdict(list)
        for download in finished:
            by_spool[os.path.dirname(download.file)].append(download)
        try:
            for spool, downloads in by_spool.items():
                self._land(spool, downloads)
        finally:
            for download in finished:
                self.release(download.held)
        if finished:
            self._db.on_change()
        return bool(finished)

    def _land(self, spool: bytes, downloads: list[Download]) -> None:
        folder: Folder | None = next((f for f in self._spaces.folders() if f.spool == spool), None)
        names = [self._copies.new_name() for _ in downloads]
        files = [os.path.join(spool, name.encode()) for name in names]
        try:
            for download, file in zip(downloads, files, strict=True):
                os.rename(download.file, file)
            system.flush(spool, files)
        except OSError as error:
            with self._db.transaction():
                for download in downloads:
                    self._problems.note(
                        download.held.namespace, Stage.FETCH, download.held.path, describe(error)
                    )
            unused = files
        else:
            unused = []
            with self._db.transaction():
                for download, name, file in zip(downloads, names, files, strict=True):
                    held = download.held
                    if self._entries.is_wanted(held):
                        self._entries.link(
                            held, self._copies.add(held, download.manifest, held.record.meta, folder, name)
                        )
                        self._entries.unsettle(held.namespace, held.path)
                    else:
                        unused.append(file)
        for file in unused:
            with suppress(OSError):
                os.unlink(file)
