"""Deciding when content at a path that `only` leaves out may go."""

from collections.abc import Sequence

from capabilities.timestamps import SECOND
from store.blobs.copies import Copies, Copy
from store.index.entries import Entries
from store.index.files import Files, IndexedFile, State
from store.index.problems import describe
from store.model.content import Content
from store.model.stored_entry import StoredEntry
from store.state.spaces import Space
from willowd.folders.planner import Planner, Refused
from willowd.merging.meta import Kind
from willowd.merging.publisher import Publisher
from willowd.merging.versions import Outcome, Version
from willowd.platform import shell

# A peer's confirmation is acted on at once. If it could not be for this long, as in a paused folder, the peer
# is asked again.
ANSWER_LIFETIME = 600 * SECOND


class Deselection:
    """Owns the handovers of one batch of one space. Use it inside a transaction of the index.

    A handover is a request that some peer prove that it holds a version. A current version stays until a peer
    has done so. An older version stays until peers hold all that has replaced it. Empty files, links and
    directories are whole in their records, which stay.
    """

    def __init__(
        self, entries: Entries, copies: Copies, files: Files, space: Space, publisher: Publisher, now: int
    ) -> None:
        self._entries = entries
        self._copies = copies
        self._files = files
        self._space = space
        self._publisher = publisher
        self._now = now
        self._handovers = entries.wanted.handovers
        # These two sets hold the sequence numbers of entries.
        self._merged: set[int] = set()
        self._needed: set[int] = set()

    def plan_eviction(self, planner: Planner, old: IndexedFile, outcome: Outcome) -> None:
        """Plans a file's removal from the folder, if it may go. Raises `Refused` if it has been changed."""
        winner = outcome.winner
        if winner and winner.kind is not Kind.DIRECTORY and self._wrote_any(winner.sources):
            return  # A device keeps what it wrote, so that each version has a holder.
        if old.local or old.state in (State.MISSING, State.HELD) or not self._is_still_there(planner, old):
            return
        awaited = self._awaited(old.record.content, outcome)
        is_held = self._are_held_elsewhere(awaited)
        # The rows outlast the move to the spool, from where the content is still served for a moment.
        self._need(awaited)
        if is_held:
            planner.evict(old)

    def release(self, copy: Copy) -> bool:
        """Unlinks a spooled copy from its entries if it may go. Returns True if it did."""
        users = [entry for entry in self._entries.using(copy.id) if not entry.is_set_aside]
        if self._wrote_any([entry for entry in users if entry.live]):
            return False
        awaited = self._awaited(copy.record.content, self._publisher.catalogue.at(copy.path))
        covered = {entry.id for sources in awaited for entry in sources}
        awaited += [[entry] for entry in users if entry.live and entry.id not in covered]
        if not self._are_held_elsewhere(awaited):
            self._need(awaited)
            return False
        for entry in users:
            self._entries.unlink(entry)
        return True

    def note_merged(self, outcome: Outcome) -> None:
        """Notes that this batch has handled a path, so that `finish` can drop its unneeded handovers."""
        if self._space.only:
            self._merged.update(entry.seq for version in outcome.versions for entry in version.sources)

    def finish(self) -> None:
        """Stores the handovers that something still waits for, and drops the others at the batch's paths."""
        self._handovers.remove(self._merged - self._needed)
        self._handovers.add(sorted(self._needed))

    def _is_still_there(self, planner: Planner, old: IndexedFile) -> bool:
        """Returns True if the file is on disk, or forgets it. Raises `Refused` if it has changed.

        This has to look at the disk, because scans skip what is not selected.
        """
        try:
            file_stat = planner.tree.stat(old.path)
        except OSError as error:
            raise Refused(f"is left out by 'only', but cannot be read: {describe(error)}") from None
        if file_stat is None:
            self._files.remove(planner.folder, old.path)
            if old.copy:
                self._copies.forget(old.copy)
            return False
        is_still_directory = file_stat.is_directory and old.stat.is_directory
        if file_stat.lasting != old.stat.lasting and not is_still_directory:
            raise Refused(
                "was changed after 'only' left it out, so it is kept and not sent; move it away, or select "
                f"everything with {shell.command('only', self._space.name)} to send it"
            )
        return True

    def _awaited(self, content: Content, outcome: Outcome) -> list[Sequence[StoredEntry]]:
        """Returns the entries of each version that a peer must hold before this content goes."""
        if content.size == 0:
            return []
        versions: list[Version] = [v for v in outcome.shown if v.content == content] or outcome.shown
        return [
            v.sources
            for v in versions
            if v.content.size and not (v.has_content and self._wrote_any(v.sources))
        ]

    def _are_held_elsewhere(self, awaited: Sequence[Sequence[StoredEntry]]) -> bool:
        return all(any(map(self._is_confirmed, sources)) for sources in awaited)

    def _is_confirmed(self, entry: StoredEntry) -> bool:
        """Returns True if a peer has lately proved that it holds the entry's content. Drops a stale proof."""
        confirmed = self._handovers.confirmed_at(entry)
        if confirmed is not None and abs(self._now - confirmed) > ANSWER_LIFETIME:
            self._handovers.remove([entry.seq])
            return False
        return confirmed is not None

    def _need(self, awaited: Sequence[Sequence[StoredEntry]]) -> None:
        self._needed |= {entry.seq for sources in awaited for entry in sources}

    def _wrote_any(self, entries: Sequence[StoredEntry]) -> bool:
        return any(map(self._publisher.wrote, entries))
