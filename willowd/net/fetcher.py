"""Fetching wanted content from one peer."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from capabilities.errors import Malformed
from protocol.messages import Chunk, Fetch, Missing
from protocol.transfer import Window
from store.download import Download, Step
from store.held import Held
from store.intake import Intake
from store.view import View

# Files that one connection may have under way or waiting to land.
_MAX_FILES = 4096
# Chunks copied locally in one turn, so that the connection is not held up.
_MAX_FILLS = 64


@dataclass(order=True, slots=True)
class _Job:
    """Ordered by size, so that a small edit overtakes a bulk transfer."""

    size: int
    seq: int
    download: Download = field(compare=False)
    waiting: bool = field(default=False, compare=False)
    over: bool = field(default=False, compare=False)


class Fetcher:
    def __init__(self, view: View, intake: Intake) -> None:
        self._view = view
        self._intake = intake
        self._window: Window[_Job] = Window()
        self._cursor = 0  # in the feed of wanted entries
        self._feed: Iterator[tuple[int, Held | None]] | None = None
        self._jobs: dict[int, _Job] = {}
        self._runnable: list[_Job] = []
        self._elsewhere: dict[int, Held] = {}  # being fetched by another connection
        self._landing: dict[int, Held] = {}
        self._lacking: dict[bytes, int] = {}  # the peer does not have them
        self._failed: dict[int, Held] = {}  # this device could not store them
        self._ended_some = False
        self.has_more = False

    @property
    def idle(self) -> bool:
        return self._window.empty and not (self._jobs or self._elsewhere or self._landing or self._feed)

    @property
    def has_failed(self) -> bool:
        return any(map(self._intake.is_wanted, self._failed.values()))

    def take_reply(self, reply: Chunk | Missing) -> None:
        job, chunk_hash = self._window.take_reply(reply)
        if job.over:
            return
        if isinstance(reply, Missing):
            self._lacking[job.download.held.id] = job.seq
            self._intake.note_denied(job.download.held)
            self._give_up(job)
            return
        try:
            job.download.deliver(chunk_hash, reply.data)
        except (OSError, Malformed) as error:
            self._give_up(job, error)
        if job.waiting:
            job.waiting = False
            heapq.heappush(self._runnable, job)

    def take_ready(self, entry_ids: Iterable[bytes]) -> None:
        for entry_id in entry_ids:
            if (seq := self._lacking.pop(entry_id, None)) is not None:
                self._rewind(seq)

    def retry(self) -> None:
        if self._lacking or self._failed:
            self._lacking.clear()
            self._failed.clear()
            self._rewind(1)

    def review(self) -> None:
        """Takes note of the files that others were working on."""
        for watched in (self._elsewhere, self._landing):
            for seq, held in [item for item in watched.items() if not self._intake.is_claimed(item[1])]:
                del watched[seq]
                if self._intake.is_wanted(held):
                    if watched is self._landing:
                        self._failed[seq] = held
                    else:
                        self._rewind(seq)

    def next_fetch(self) -> Fetch | None:
        self._admit()
        fills = 0
        while self._runnable and self._window.has_room and fills < _MAX_FILLS:
            fills += self._advance(self._runnable[0])
        self.has_more = fills >= _MAX_FILLS
        if self._ended_some:
            self._ended_some = False
            self._intake.wake_others()
        return self._window.next_fetch()

    def close(self) -> None:
        for job in list(self._jobs.values()):
            self._give_up(job)
        self._intake.wake_others()

    def _admit(self) -> None:
        self._feed = self._feed or self._view.wanted(self._cursor)
        fresh = False
        while len(self._jobs) + len(self._landing) < _MAX_FILES:
            item = next(self._feed, None)
            if item is None:
                # A feed that was begun in an earlier turn may have missed later additions.
                self._feed = None if fresh else self._view.wanted(self._cursor)
                if self._feed is None:
                    return
                fresh = True
                continue
            seq, held = item
            self._cursor = seq
            if held is None or seq in self._jobs or seq in self._failed or self._lacking.get(held.id) == seq:
                continue
            if download := self._intake.begin(held):
                job = self._jobs[seq] = _Job(held.record.content.size, seq, download)
                heapq.heappush(self._runnable, job)
            else:
                self._elsewhere[seq] = held

    def _advance(self, job: _Job) -> bool:
        """Whether a chunk was copied locally."""
        try:
            step = None if job.over else job.download.step()
        except (OSError, Malformed) as error:
            self._give_up(job, error)
            step = None
        if isinstance(step, tuple):
            self._window.ask(job.download.held.id, *step, job)
        elif step is not Step.FILLED:
            heapq.heappop(self._runnable)
            job.waiting = step is Step.WAITING
        if step is Step.WHOLE:
            self._end(job)
            self._landing[job.seq] = job.download.held
            self._intake.finish(job.download)
        return step is Step.FILLED

    def _give_up(self, job: _Job, error: Exception | None = None) -> None:
        self._end(job)
        if error is not None:
            self._failed[job.seq] = job.download.held
        self._intake.give_up(job.download, error)

    def _end(self, job: _Job) -> None:
        job.over = self._ended_some = True
        del self._jobs[job.seq]

    def _rewind(self, seq: int) -> None:
        self._cursor, self._feed = min(self._cursor, seq - 1), None
