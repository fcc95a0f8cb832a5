"""The file in which one download grows, and the room that it takes."""

import os
from contextlib import suppress
from functools import cached_property

from store import fs
from store.blobs.partials import former_name, partial_name
from store.blobs.room import NoRoom, Reservation, Room
from store.fs import sparse
from store.fs.disks import BLOCK, bytes_taken
from store.model.content import MAX_CHUNK, MIN_CHUNK, REF
from store.model.stored_entry import StoredEntry

# Writeback starts after this many bytes, so that the last flush is short and holds nothing else up.
_WRITEBACK_BYTES = 16 * 1024 * 1024

# Neighbouring chunks are gathered up to this size, and then written at once.
_RUN_BYTES = 1024 * 1024

# A file's chunk list is held in memory. So a file that is larger than the free space, and can only fit
# if it is sparse, is considered up to this size, at which its list has 36 MiB.
MAX_SPARSE_SIZE = 256 * 2**30

# Chunks reach their greatest length where nothing varies. A file is taken to have holes if at least this
# share of it is in such chunks; in random data it is about one in a hundred.
_SPARSE_SHARE = 0.25


class PartialFile:
    """Owns one file in a spool, and its reservation. The lock of its `Download` guards it.

    Any method may raise `NoRoom`, and the file is then tried again once the room can be had.
    """

    def __init__(self, entry: StoredEntry, spool: bytes, room: Room, estimates: dict[bytes, int]) -> None:
        """Opens nothing yet.

        `estimates` holds, by entry id, the room that sparse files were found to need.
        """
        self.resumable = 0  # This is the length of what an earlier attempt left.
        self._entry = entry
        self._spool = spool
        self._room = room
        self._estimates = estimates
        self._reservation: Reservation | None = None
        self._taken_before = 0
        self._content_size = 0  # This counts the bytes of all chunks that are not mere zeros.
        self._seen = self._stored = 0  # These count such bytes so far, and the room that they took.
        self._unflushed = 0
        self._run: list[bytes] = []  # These bytes are yet to be written, from `_start` to `_end`.
        self._start = self._end = 0
        self._has_failed = False  # The last attempt to write the run raised an error.

    @cached_property
    def path(self) -> bytes:
        return os.path.join(self._spool, partial_name(self._entry))

    def open(self, size: int) -> None:
        """Resumes what an earlier attempt left. Raises `NoRoom` for a huge file that does not fit in full."""
        if size > MAX_CHUNK:
            with suppress(FileNotFoundError):
                os.rename(os.path.join(self._spool, former_name(self._entry.id)), self.path)
        with suppress(FileNotFoundError):
            self.resumable, self._taken_before = os.path.getsize(self.path), bytes_taken(self.path)
        if size > MAX_SPARSE_SIZE:
            self._check(size)

    def check_list(self, size: int, list_bytes: int) -> None:
        """Refuses a file before its chunk list is fetched, if the list is too long for what could fit."""
        # Holes make chunks of the greatest length, so any chunks beyond twice that many hold data.
        least = (list_bytes // REF.size - 2 * (size // MAX_CHUNK)) * MIN_CHUNK - self._taken_before
        if (
            least > 0
            and not self._room.is_free(self._spool, least)
            and least > self._room.obtainable(self._spool)
        ):
            self._check(size)

    def reserve(self, size: int, content_size: int, in_longest_chunks: int) -> None:
        """Sets aside room for a file of which `content_size` bytes lie in chunks that are not all zeros.

        Raises `NoRoom` if they do not fit. A file may still be tried if it seems sparse, judging by the
        `in_longest_chunks` bytes that lie in chunks of the greatest length.
        """
        self._content_size = content_size
        needed = self._estimates.get(self._entry.id, content_size)
        try:
            self._reservation = self._room.reserve(self._spool, max(0, needed - self._taken_before))
        except NoRoom as error:
            # Holes within chunks show only as the chunks come, so such a file begins without a reservation.
            if self._entry.id in self._estimates or in_longest_chunks < _SPARSE_SHARE * size:
                raise self._wait_for(error) from None

    def read(self, offset: int, length: int) -> bytes:
        """Returns a range of the file, with zeros for any part beyond its present end."""
        if offset < self._end and self._start < offset + length:
            self._write_run()
        return fs.read_at(fs.Name(None, self.path), offset, length).ljust(length, b"\0")

    def write(self, offset: int, data: bytes) -> None:
        """Writes a chunk at an offset, and leaves holes for its blocks of zeros."""
        present = self.read(offset, len(data)) if offset < self.resumable else b""
        runs = sparse.runs(offset, data, present)
        self._seen += len(data) if runs else 0
        for start, run in runs:
            if start != self._end:
                self._write_run()
                self._start = start
            self._run.append(run)
            self._end = start + len(run)
        # Without a reservation, the file's need is estimated as each chunk is written.
        if self._end - self._start >= _RUN_BYTES or self._reservation is None:
            self._write_run()

    def complete(self, size: int) -> None:
        """Sets the file's length, which adds any final hole and cuts off what a longer version left."""
        ends_there = self._end == size > self.resumable
        self._write_run()
        if not ends_there:
            descriptor = fs.open_to_write(self.path)
            try:
                if os.fstat(descriptor).st_size != size:
                    os.ftruncate(descriptor, size)
            finally:
                os.close(descriptor)
        self._estimates.pop(self._entry.id, None)
        self.release()

    def release(self) -> None:
        if not self._has_failed:
            with suppress(OSError):  # The next attempt then fetches these chunks again.
                self._write_run()
        self._run = []
        if self._reservation is not None:
            self._room.release(self._reservation)

    def _write_run(self) -> None:
        if not self._run:
            return
        self._has_failed = True
        self._make_room(self._end - self._start)
        descriptor = fs.open_to_write(self.path)
        try:
            sparse.write_runs(descriptor, [(self._start, b"".join(self._run))])
            self._unflushed += self._end - self._start
            if self._unflushed >= _WRITEBACK_BYTES:
                self._unflushed = 0
                fs.start_writeback(descriptor)
        finally:
            os.close(descriptor)
        # After an error the run stays, so that the file cannot count as complete without it.
        self._run, self._start, self._has_failed = [], self._end, False

    def _make_room(self, size: int) -> None:
        self._stored += size
        try:
            if self._reservation is None and not self._room.is_free(self._spool, size + BLOCK):
                # The rest of the file is taken to be as dense as what has come so far.
                estimate = self._content_size * self._stored // self._seen
                self._taken_before += self._stored - size
                estimate = max(estimate, self._taken_before + size)
                self._estimates[self._entry.id] = estimate
                self._reservation = self._room.reserve(self._spool, estimate - self._taken_before)
            if self._reservation is not None:
                self._room.use(self._reservation, size)
        except NoRoom as error:
            with suppress(FileNotFoundError):
                self._taken_before = bytes_taken(self.path)
            raise self._wait_for(error) from None

    def _check(self, size: int) -> None:
        try:
            self._room.check(self._spool, size - self._taken_before)
        except NoRoom as error:
            raise self._wait_for(error) from None

    def _wait_for(self, error: NoRoom) -> NoRoom:
        """Puts the file on the waiting list, and returns the error with the whole file's need in it."""
        needed = error.needed + self._taken_before
        self._room.wait((self._entry.namespace, self._entry.path), self._spool, needed)
        return NoRoom(needed, error.lacking, ", beside any version that it replaces")
