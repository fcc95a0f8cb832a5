"""Asking one peer for old versions, and taking in what it sends."""

from collections import deque
from collections.abc import Iterator

from capabilities.errors import Malformed
from capabilities.keys import is_group
from capabilities.meadowcap import Capability, is_sealed
from capabilities.timestamps import Clock
from store.blobs.recalls import Recall, RecallBatch, Source
from store.peer.view import View
from store.store import Store


class RecallIntake:
    """Owns one connection's unanswered recalls. One thread at a time may call it."""

    def __init__(self, store: Store, view: View, clock: Clock) -> None:
        self._store = store
        self._recalls = store.recalls
        self._view = view
        self._clock = clock
        self._source: Source | None = None
        self._revision: object = None
        self._awaited: deque[tuple[RecallBatch, Recall]] = deque()
        self._received = 0  # This many bytes of the oldest recall have come.

    def follow_view(self) -> None:
        """Lists the peer as a source for the spaces that it shares with this device."""
        view, revision = self._view, self._view.revision()
        if revision == self._revision or view.peer is None:
            return
        self._revision = revision
        namespaces = {read.namespace for read in view.proved_reads() if self._has_keys(read)}
        with self._recalls.changed:
            if self._source is None:
                self._source = Source(view.peer, view.is_for_first_release, namespaces)
                self._recalls.sources.append(self._source)
            self._source.namespaces = namespaces
            self._recalls.changed.notify_all()

    def requests(self, most_unanswered: int) -> Iterator[bytes]:
        """Yields the ids of the entries to ask for now."""
        while self._source and self._source.batches and len(self._awaited) < most_unanswered:
            areas = self._view.clear_areas()
            with self._recalls.changed:
                if (batch := next((b for b in self._source.batches if b.unasked), None)) is None:
                    return
                recall = batch.unasked.popleft()
                version = recall.version
                # Asking for a version reveals it, so only a peer that may read it is asked.
                if self._source.is_old or not any(
                    namespace == version.namespace and version.lies_in(area) for namespace, area in areas
                ):
                    batch.note_passed_over()
                    self._recalls.changed.notify_all()
                    continue
            self._awaited.append((batch, recall))
            yield version.id

    def take(self, piece: bytes) -> None:
        """Takes the next piece for the oldest recall, which an empty one ends. Raises `Malformed`."""
        if not self._awaited:
            raise Malformed("an old version came unasked")
        batch, recall = self._awaited[0]
        data = key.open_chunk(piece) if piece and (key := recall.version.key) else piece
        if self._received + len(data) > recall.version.record.content.size:
            raise Malformed("an old version is longer than its record says")
        with self._recalls.changed:
            if piece:
                batch.write(recall, self._received, data)
                self._received += len(data)
            else:
                batch.note_answered()
                self._awaited.popleft()
                self._received = 0
            self._recalls.changed.notify_all()

    def note_level(self, is_level: bool) -> None:
        if self._source and self._source.is_level != is_level:
            with self._recalls.changed:
                self._source.is_level = is_level
                self._recalls.changed.notify_all()

    def close(self) -> None:
        with self._recalls.changed:
            if self._source in self._recalls.sources:
                self._recalls.sources.remove(self._source)
            self._recalls.changed.notify_all()

    def _has_keys(self, read: Capability) -> bool:
        """Returns False for a mirror's grant. A mirror keeps no history, and need not hear what is missed."""
        if not is_sealed(read.namespace) or not read.delegations or is_group(read.receiver):
            return True
        notes = self._store.access_store.known.key_news(read.namespace).notes
        return any(note.read.route == read.route for note in notes)
