"""The little that the holder of a grant may be told, and may tell, even after the grant has ended.

That is the news of a recovery, and which of the holder's own entries have been set aside. No other entry,
name or content goes this way.
"""

from collections.abc import Container, Iterator, Sequence

from capabilities.access import is_seat
from capabilities.inquiries import InquiryTopics, Interest, path_topic
from capabilities.meadowcap import Capability, Mode
from capabilities.recovery import RecoveryKey, RecoveryNotice, Regrant, RegrantRequest, Succession
from store.index.set_aside import Review
from store.state.access_store import Knowledge
from store.store import Store

# A reply lists at most this many of the inquirer's entries.
MAX_IDS = 4096


class InquiryView:
    """Answers one peer's inquiries, and stores its replies. Call it from one thread at a time."""

    def __init__(self, store: Store, own_key: bytes) -> None:
        self._store = store
        self._own_key = own_key
        self._basis: object = None
        self._topics = InquiryTopics()

    def topics(self) -> InquiryTopics:
        """Returns the topics on which this device has news, and the grants about which it may inquire."""
        store = self._store
        known = store.access_store.known
        spaces = [space for space in store.spaces.all() if not store.pauses.is_paused(space)]
        basis = known, spaces, store.set_aside.revision
        if basis != self._basis:
            self._basis = basis
            reads = [read for space in spaces for read in (*(g.read for g in space.grants), *space.former)]
            has_set_aside = [
                space.namespace for space in spaces if store.set_aside.has_recent(space.namespace)
            ]
            offered = (*_recovery_topics(known, reads), *self._ended_writes(has_set_aside))
            interests = (self._interest(known, read) for read in dict.fromkeys(reads))
            self._topics = InquiryTopics(tuple(dict.fromkeys(offered)), tuple(interests))
        return self._topics

    def notices_for(self, request: RegrantRequest, known_to_peer: Container[bytes]) -> list[RecoveryNotice]:
        """Returns the recovery notices for the device that has proved its grant, and stores its request.

        A device that has no grant in a successor is told only of the grants in its own chain.
        """
        read, holder = request.read, request.holder
        recoveries = self._store.access_store.known.recoveries
        successions = recoveries.successions_of(read.namespace)
        is_member = any(holder == s.owner or recoveries.has_regrant(s.successor, holder) for s in successions)
        if successions and not is_member and holder != self._own_key:
            self._store.news.learn([request], dropped=[])
        notices = _notices_about(self._store.access_store.known, read)
        return [
            n for n in notices if n.id not in known_to_peer and (is_member or _is_for_anyone_with(read, n))
        ]

    def set_aside_for(self, request: RegrantRequest) -> list[bytes]:
        """Returns the ids of the inquirer's own entries that are set aside here."""
        return self._own_entries(request, Review.OPEN, Review.DISMISSED)

    def taken_in_for(self, request: RegrantRequest) -> list[bytes]:
        """Returns the ids of the inquirer's own entries that were set aside here, and then taken in."""
        return self._own_entries(request, Review.SUPERSEDED)

    def take_reply(
        self,
        read: Capability,
        notices: Sequence[RecoveryNotice],
        set_aside: Sequence[bytes],
        taken_in: Sequence[bytes],
    ) -> None:
        """Stores the reply to an inquiry about `read`. Raises `Invalid` for a forged notice."""
        self._store.news.learn([n for n in notices if _is_about(n, read)], dropped=[])
        self._store.deliveries.note_reply(read.namespace, set_aside, taken_in)

    def _own_entries(self, request: RegrantRequest, *reviews: Review) -> list[bytes]:
        return self._store.set_aside.ids_by(request.read.namespace, request.holder, reviews, MAX_IDS)

    def _ended_writes(self, namespaces: Sequence[bytes]) -> Iterator[bytes]:
        """Yields the routes of the revoked capabilities under which this device has stored entries."""
        if namespaces:
            for write in self._store.quarantine.capabilities().values():
                if write.namespace in namespaces and self._store.access_store.is_revoked(write):
                    yield write.route

    def _interest(self, known: Knowledge, read: Capability) -> Interest:
        seats = [
            seat.route
            for seat in known.delegated.values()
            if seat.receiver == self._own_key
            and is_seat(seat)
            and read.route == seat.parent.parent.route_to(seat.parent.area, read.receiver)
        ]
        topics = frozenset((read.route, path_topic(read.namespace, read.area.path), *seats))
        ids = tuple(notice.id for notice in _notices_about(known, read))
        return Interest(read, topics, ids, read.namespace in known.access.succeeded)


def _recovery_topics(known: Knowledge, own: Sequence[Capability]) -> Iterator[bytes]:
    """Yields the topics by which holders of grants in recovered spaces notice that there is news."""
    recovered = [read for read in own if read.namespace in known.access.succeeded]
    if not recovered:
        return
    for read in recovered:
        path = read.area.path
        yield from (path_topic(read.namespace, path[:length]) for length in range(len(path) + 1))
    regranted = (regrant.read for regrant in known.recoveries.regrants)
    for other in (*regranted, *known.capabilities()):
        if other.mode is Mode.READ and any(read.namespace == other.namespace for read in recovered):
            yield other.route


def _notices_about(known: Knowledge, read: Capability) -> list[RecoveryNotice]:
    """Returns the recovery notices that bear on a capability, each after those that it rests on."""
    if read.namespace not in known.access.succeeded:
        return []
    return [notice for notice in known.recoveries.notices.values() if _is_about(notice, read)]


def _is_for_anyone_with(read: Capability, notice: RecoveryNotice) -> bool:
    """Returns True if a notice names no device but those in the capability's own chain."""
    if isinstance(notice, Regrant):
        return notice.read.route in read.links and notice.holder in read.keys
    return not isinstance(notice, RegrantRequest)


def _is_about(notice: RecoveryNotice, read: Capability) -> bool:
    if isinstance(notice, RecoveryKey):
        return notice.namespace == read.namespace
    if isinstance(notice, Succession):
        return read.namespace in notice.predecessors
    return notice.read.touches(read.namespace, read.area.path)
