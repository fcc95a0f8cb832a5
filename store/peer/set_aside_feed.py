"""The set-aside entries that are due to one peer."""

from collections.abc import Iterator

from capabilities.areas import Area, encode_area
from capabilities.keys import digest
from capabilities.tokens import SignedEntry
from store.peer.audit_writer import AuditWriter
from store.peer.view import View
from store.store import Store


class SetAsideFeed:
    """Owns one connection's place among the open set-aside entries. Call it from one thread at a time.

    They are in no fingerprint, so the place is stored, and the next connection goes on from it.
    """

    def __init__(self, store: Store, view: View, audit_writer: AuditWriter) -> None:
        self._set_aside = store.set_aside
        self._view = view
        self._audit_writer = audit_writer
        self._areas: list[tuple[bytes, Area]] = []  # The place is valid for these.
        self._seen = 0
        self._has_sent = False

    def entries(self) -> Iterator[SignedEntry]:
        """Yields and logs the entries that the view lets the peer review, and that it has not had yet."""
        if self._view.areas() != self._areas:
            self._areas, self._has_sent = self._view.areas(), False
            self._seen = self._set_aside.handed_in_up_to(*self._key())
        for number, entry in self._set_aside.opened_since(self._seen):
            self._seen = number
            if self._view.may_review(entry):
                self._has_sent = True
                self._audit_writer.listed(entry)
                yield entry.signed

    def note_taken(self) -> None:
        """Notes that the peer has taken all that it was sent."""
        if self._has_sent:
            self._has_sent = False
            self._set_aside.note_handed_in(*self._key(), self._seen)

    def _key(self) -> tuple[bytes, bytes]:
        """Returns the peer, and a hash of the areas that it shares."""
        areas = sorted(namespace + encode_area(area) for namespace, area in self._areas)
        return self._view.peer or b"", digest(b"".join(areas))
