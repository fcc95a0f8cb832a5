"""Fetching wanted content from one peer."""

import heapq
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

from msgspec import Struct, field

from capabilities.errors import Malformed
from capabilities.timestamps import SECOND, Clock
from protocol.limits import MAX_REQUESTS
from protocol.messages import Chunk, Fetch, Missing
from protocol.transfer import Window
from store.model.content import MAX_CHUNK
from store.model.stored_entry import EntryRef, StoredEntry
from store.peer.entry_intake import Download, EntryIntake, Step
from store.peer.view import View
from willowd.replication.holder_checks import Check, HolderChecks

# One connection may have this many files queued, under way or waiting to be committed.
_MAX_FILES = 3000
# Those files and their records may take this much memory. With many connections each gets less.
MAX_QUEUE_BYTES = 16 * 1024 * 1024
# A queued file and each component of its path cost this much memory, besides their bytes.
_JOB_BYTES, _COMPONENT_BYTES = 1024, 48
# The content that waits in memory to be committed may add up to this.
_MAX_UNCOMMITTED_BYTES = 8 * 1024 * 1024
# While files are queued, this many of the most recently wanted ones go ahead of them.
_NEWEST = 8
# One turn copies at most this many chunks locally, so that the connection is not held up.
_MAX_FILLS = 64


# A connection with nothing else to do leaves a file to others for this long, since they may be stalling.
PATIENCE = 5 * SECOND
# A file's chunk list is held in memory, so files above this size are fetched one at a time.
_HUGE = 256 * 1024 * 1024


class _Job(Struct):
    """One file to fetch. It is claimed only when its turn comes, so that other peers can serve the rest."""

    seq: int
    entry: StoredEntry
    download: Download | None = None
    asked: set[bytes] = field(default_factory=set)
    over: bool = False
    insists: bool = False
    is_newest: bool = False
    memory: int = 0

    @property
    def ref(self) -> EntryRef:
        return EntryRef(self.entry.seq, self.entry.id)


def _priority(job: _Job) -> tuple[int, bool]:
    """Returns a file's rank in the queue, lowest first, so that a small edit overtakes a bulk transfer.

    Small files keep their order, and so arrive directory by directory, except for the newest.
    """
    return job.entry.record.content.size // 2**20, not job.is_newest


def _memory_for(entry: StoredEntry) -> int:
    """Estimates a queued file's memory. A file of a single chunk stays in memory until it is committed."""
    size = entry.record.content.size
    entry_bytes = len(entry.encoded_capability) + len(entry.payload)
    entry_bytes += _COMPONENT_BYTES * len(entry.path) + sum(map(len, entry.path))
    if entry.opened:  # A sealed entry is kept in both forms.
        entry_bytes *= 2
    content_bytes = size if size <= MAX_CHUNK else 0
    return _JOB_BYTES + entry_bytes + content_bytes


class Fetcher:
    """Owns one connection's queue of files to fetch, and its open requests. Use it only in its turns."""

    def __init__(self, view: View, intake: EntryIntake, clock: Clock) -> None:
        self._clock = clock
        self._busy_at = clock()
        self._view = view
        self._intake = intake
        self._window: Window[_Job | Check | None] = Window()
        self._unanswered = 0
        self._checks = HolderChecks(view, intake)
        self._cursor = 0  # This is the position in the feed of wanted entries.
        self._newest_seen = 0
        self._feed: Iterator[tuple[int, StoredEntry | None]] | None = None
        self._jobs: dict[int, _Job] = {}
        self._runnable: list[tuple[tuple[int, bool], int]] = []
        self._waiting: set[int] = set()
        self._elsewhere: dict[int, EntryRef] = {}  # Another connection is fetching these.
        self._overdue: set[int] = set()  # These were left to another connection for too long.
        self._uncommitted: deque[tuple[_Job, int]] = deque()
        self._uncommitted_bytes = 0
        self._lacking: dict[bytes, int] = {}  # The peer does not have the content of these entries.
        self._failed: dict[int, EntryRef] = {}  # This device could not store these.
        self._should_wake_others = False
        self.has_more = False
        self.queue_bytes = 0
        self.queue_room = MAX_QUEUE_BYTES

    @property
    def idle(self) -> bool:
        has_files = self._jobs or self._elsewhere or self._uncommitted or self._feed
        return self._window.empty and self._checks.idle and not has_files

    @property
    def is_owed_chunks(self) -> bool:
        return not self._window.empty

    @property
    def awaits_commit(self) -> bool:
        """Returns True if nothing more is asked for until finished files have been stored."""
        return self._window.empty and bool(self._uncommitted)

    @property
    def has_failed(self) -> bool:
        """Returns True if a file that is still wanted could not be stored."""
        return any(map(self._intake.is_wanted, self._failed.values()))

    def take_reply(self, reply: Chunk | Missing) -> None:
        job, chunk_hash = self._window.take_reply(reply)
        self._unanswered -= 1
        if isinstance(job, Check):
            self._checks.take_reply(job, reply)
        if not isinstance(job, _Job) or job.over or job.download is None:
            return
        if isinstance(reply, Missing):
            self._lacking[job.entry.id] = job.seq
            self._intake.note_denied(job.entry)
            self._give_up(job)
            return
        try:
            self._intake.deliver(job.download, chunk_hash, reply.data)
        except (OSError, Malformed) as error:
            self._give_up(job, error)
            return
        job.asked.discard(chunk_hash)
        if job.download.is_small:
            self._finish(job)
        elif not job.asked:
            self._should_wake_others = True

    def take_ready(self, entry_ids: Sequence[bytes]) -> None:
        """Asks again for these entries, whose content the peer now has."""
        self._checks.ask_again(entry_ids)
        for entry_id in entry_ids:
            if (seq := self._lacking.pop(entry_id, None)) is not None:
                self._rewind(seq)

    def retry(self) -> None:
        """Asks again for all content that the peer lacked or that could not be stored."""
        self._checks.ask_again()
        if self._lacking or self._failed:
            self._lacking.clear()
            self._failed.clear()
            self._rewind(1)

    def review(self) -> None:
        """Takes note of what others have done with the files that this connection was waiting for."""
        self._checks.store_answers()
        is_claimed, is_wanted = self._intake.is_claimed, self._intake.is_wanted
        while self._uncommitted and not is_claimed(self._uncommitted[0][0].entry):
            job, size = self._uncommitted.popleft()
            self._uncommitted_bytes -= size
            self.queue_bytes -= job.memory
            if job.download and not job.download.is_committed and is_wanted(job.entry):
                self._failed[job.seq] = job.ref
        for seq, ref in [item for item in self._elsewhere.items() if not is_claimed(item[1])]:
            del self._elsewhere[seq]
            if is_wanted(ref):
                self._rewind(seq)
        if self.is_owed_chunks or not (self._elsewhere or self._waiting):
            self._busy_at = self._clock()
        elif abs(self._clock() - self._busy_at) >= PATIENCE:
            self._insist()
        for job in [self._jobs[seq] for seq in self._waiting if not self._jobs[seq].asked]:
            self._resume(job)

    def next_fetch(self, window: int) -> Fetch | None:
        """Advances the queued files, and returns any request that is due, up to `window` bytes in all."""
        self._window.size = window
        self._admit_newest()
        self._admit()
        self._checks.ask(self._window, MAX_REQUESTS - self._unanswered)
        fills, postponed = 0, []
        while self._runnable and self._has_room() and fills < _MAX_FILLS:
            job = self._jobs.get(self._runnable[0][1])
            if self._must_wait(job):
                postponed.append(heapq.heappop(self._runnable))
            elif self._advance(job):
                fills += 1
        for item in postponed:
            heapq.heappush(self._runnable, item)
        is_next_due = bool(postponed) and not self._must_wait(self._jobs.get(postponed[0][1]))
        self.has_more = is_next_due or fills >= _MAX_FILLS or (self._feed is not None and not self._is_full())
        if self._should_wake_others:
            self._should_wake_others = False
            self._intake.wake_others()
        fetch = self._window.next_fetch()
        self._unanswered += len(fetch.requests) if fetch else 0
        return fetch

    def close(self) -> None:
        for job in list(self._jobs.values()):
            self._give_up(job)
        self._intake.wake_others()

    def _insist(self) -> None:
        """Stops waiting for other connections, and asks this peer for their files and chunks as well."""
        self._busy_at = self._clock()
        for download in filter(None, (self._jobs[seq].download for seq in self._waiting)):
            download.ask_again()
        for seq in list(self._elsewhere.keys() - self._jobs.keys())[:_MAX_FILES]:
            del self._elsewhere[seq]
            self._overdue.add(seq)
            self._rewind(seq)

    def _enqueue(self, job: _Job) -> None:
        self._jobs[job.seq] = job
        heapq.heappush(self._runnable, (_priority(job), job.seq))

    def _must_wait(self, job: _Job | None) -> bool:
        """Returns True if this is a huge file that has not begun, and another huge file is under way."""
        if job is None or job.download or job.entry.record.content.size < _HUGE:
            return False
        return any(
            other.download and other.entry.record.content.size >= _HUGE for other in self._jobs.values()
        )

    def _is_full(self) -> bool:
        return len(self._jobs) + len(self._uncommitted) >= _MAX_FILES or self.queue_bytes >= self.queue_room

    def _has_room(self) -> bool:
        return self._window.has_room and self._uncommitted_bytes < _MAX_UNCOMMITTED_BYTES

    def _admit_newest(self) -> None:
        """Queues the latest wanted entries first, so that a save does not wait behind thousands of files."""
        seen, self._newest_seen = self._newest_seen, self._view.last_wanted
        if self._jobs and seen < self._newest_seen and self.queue_bytes < 2 * self.queue_room:
            for seq, entry in islice(self._view.newest_wanted(seen), _NEWEST):
                self._queue_unless_tried(seq, entry, is_newest=True)

    def _admit(self) -> None:
        """Queues wanted entries until the queue is full or there are no more."""
        self._feed = self._feed or self._view.wanted(self._cursor)
        fresh = False
        while not self._is_full():
            item = next(self._feed, None)
            if item is None:
                # A feed that was begun in an earlier turn may have missed later additions.
                self._feed = None if fresh else self._view.wanted(self._cursor)
                if self._feed is None:
                    self._overdue.clear()
                    return
                fresh = True
                continue
            seq, entry = item
            self._cursor = seq
            self._queue_unless_tried(seq, entry)

    def _queue_unless_tried(self, seq: int, entry: StoredEntry | None, *, is_newest: bool = False) -> None:
        if entry is None or seq in self._jobs or seq in self._failed or self._lacking.get(entry.id) == seq:
            return
        job = _Job(seq, entry, insists=seq in self._overdue, is_newest=is_newest, memory=_memory_for(entry))
        self._enqueue(job)
        self._overdue.discard(seq)
        self.queue_bytes += job.memory

    def _advance(self, job: _Job | None) -> bool:
        """Takes one step on the first runnable job. Returns True if a chunk was copied locally."""
        if job is None or job.seq in self._waiting:
            heapq.heappop(self._runnable)
            return False
        job.download = job.download or self._intake.begin(job.entry, insist=job.insists)
        try:
            step = job.download.step(self._view.local_chunk) if job.download else Step.BROKEN
        except (OSError, Malformed) as error:
            self._give_up(job, error)
            return False
        if isinstance(step, tuple):
            self._window.ask(job.entry.id, *step, job)
            job.asked.add(step[0])
            if job.download and job.download.is_small:
                heapq.heappop(self._runnable)
        elif step is Step.WAITING:
            self._waiting.add(job.seq)
        elif step is Step.BROKEN:
            self._elsewhere[job.seq] = job.ref
            self._give_up(job)
        elif step is Step.WHOLE:
            self._finish(job)
        return step is Step.FILLED

    def _resume(self, job: _Job) -> None:
        self._waiting.remove(job.seq)
        self._enqueue(job)

    def _finish(self, job: _Job) -> None:
        assert job.download is not None
        self._end(job)
        size = len(job.download.data or b"")
        self._uncommitted.append((job, size))
        self._uncommitted_bytes += size
        self._intake.finish(job.download)

    def _give_up(self, job: _Job, error: Exception | None = None) -> None:
        self._end(job)
        self.queue_bytes -= job.memory
        if error is not None:
            self._failed[job.seq] = job.ref
        if job.download is not None:
            for chunk_hash in job.asked:
                job.download.give_back(chunk_hash)
            self._intake.give_up(job.download, error)

    def _end(self, job: _Job) -> None:
        job.over = self._should_wake_others = True
        del self._jobs[job.seq]
        self._waiting.discard(job.seq)

    def _rewind(self, seq: int) -> None:
        """Makes the feed of wanted entries start again, no later than at this sequence number."""
        self._cursor, self._feed = min(self._cursor, seq - 1), None
