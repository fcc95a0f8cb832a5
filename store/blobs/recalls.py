"""Where a command that needs old versions meets the connections that can ask peers for them."""

import os
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

from msgspec import Struct

from store import fs
from store.fs import sparse
from store.index.superseded import SupersededVersion
from store.signals import Signal

# A shorter piece does not count as progress, so a peer cannot hold a command up by sending single bytes.
_LEAST_PIECE = 4096


class Recall(Struct, eq=False):
    """A request to one peer for one version. Its bytes go to `file`, and the asker must verify them."""

    version: SupersededVersion
    file: bytes
    received: int = 0


class RecallBatch:
    """Owns the recalls of one command to one peer, and the file that is being written.

    The command and the connection both use it, with the lock of `Recalls.changed`.
    """

    def __init__(self, recalls: Sequence[Recall]) -> None:
        self.unasked = deque(recalls)
        self.unanswered = len(recalls)
        self.progress = 0  # This rises with each answer and each piece of a fair size.
        self.error: OSError | None = None
        self._is_closed = False
        self._descriptor: int | None = None
        self._position = 0

    def write(self, recall: Recall, offset: int, data: bytes) -> None:
        """Writes a piece, unless the command has given up. A failure ends the batch."""
        if self._is_closed:
            return
        try:
            if self._descriptor is None:
                self._descriptor = os.open(recall.file, fs.WRITE_FLAGS | os.O_TRUNC, 0o600)
                self._position = 0
            self._position = sparse.write_runs(self._descriptor, sparse.runs(offset, data), self._position)
            if offset + len(data) == recall.version.record.content.size:
                os.ftruncate(self._descriptor, offset + len(data))  # The file may end in a hole.
        except OSError as error:
            self.error = error
            self.close()
            return
        recall.received = offset + len(data)
        self.progress += len(data) >= _LEAST_PIECE

    def note_answered(self) -> None:
        self._close_file()
        self.note_passed_over()

    def note_passed_over(self) -> None:
        self.unanswered -= 1
        self.progress += 1

    def close(self) -> None:
        self._is_closed = True
        self.unasked.clear()
        self._close_file()

    def _close_file(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError):  # The file is verified before it is used.
                os.close(descriptor)


class Source(Struct, eq=False):
    """A connected peer, with the spaces in which it could hold old versions, and the batches for it."""

    peer: bytes
    is_old: bool  # It runs the first release, and cannot be asked.
    namespaces: set[bytes]
    batches: list[RecallBatch] = []
    is_level: bool = False  # It has nothing left to fetch or write, so no file is on its way to its history.


class Recalls:
    """Owns the list of sources. Any thread may call it.

    `changed` guards the sources and their batches, and no other lock is taken while it is held.
    """

    def __init__(self, wake_connections: Signal) -> None:
        self.changed = threading.Condition()
        self.sources: list[Source] = []
        self._wake_connections = wake_connections

    def start(self, source: Source, batch: RecallBatch) -> None:
        with self.changed:
            source.batches.append(batch)
        self._wake_connections.emit()

    def end(self, source: Source, batch: RecallBatch) -> None:
        with self.changed:
            source.batches.remove(batch)
            batch.close()
