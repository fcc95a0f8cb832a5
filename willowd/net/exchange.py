"""All that happens on one connection, with no socket: bytes in, bytes out."""

from collections.abc import Callable, Iterator
from itertools import islice

from capabilities.errors import Invalid
from capabilities.grants import Grant
from protocol.errors import Parted, PeerError
from protocol.level import Tally
from protocol.messages import (
    Answer,
    Chunk,
    Compare,
    Entries,
    Fetch,
    Listing,
    Missing,
    Ping,
    Ready,
    SyncMessage,
    pack_entries,
)
from protocol.overlap import Shared
from protocol.reconcile import Puller, Responder
from protocol.session import Event, Session, State
from protocol.transfer import Backlog
from store.intake import Intake
from store.view import View
from willowd.net.fetcher import Fetcher

# What one turn may produce before it looks for input again.
_TURN_BYTES = 1024 * 1024
_READY_BATCH = 1024


class Exchange:
    """Its methods block, and must be called from one thread at a time."""

    def __init__(
        self, session: Session, view: View, intake: Intake, grants: Callable[[], list[Grant]]
    ) -> None:
        self._session = session
        self._view = view
        self._intake = intake
        self._grants = grants
        self._puller = Puller(view)
        self._responder = Responder(view)
        self._backlog = Backlog()
        self._fetcher = Fetcher(view, intake)
        self._tally = Tally()
        self._news: Iterator[Entries] | None = None
        self._has_denied = False
        self.has_more = False  # another turn would get further, even with no input
        self.level = False  # neither side can get anything more from the other
        self.whole = False  # and both could store all that they were offered

    @property
    def peer(self) -> bytes | None:
        return self._session.peer

    @property
    def handshake_hash(self) -> bytes:
        return self._session.handshake_hash

    @property
    def namespaces(self) -> set[bytes]:
        return {namespace for namespace, _ in self._view.areas()}

    def turn(self, data: bytes, *, may_send: bool = True) -> bytes:
        """Raises `PeerError` or `Parted` when the connection is over."""
        self.has_more = self.level = False
        try:
            self._follow_grants()
            for event in self._session.receive(data):
                self._take(event)
        except Invalid as error:
            raise PeerError(str(error)) from None
        if self._session.state is State.SHARING and may_send:
            self._speak()
        return self._session.data_to_send()

    def keep_alive(self) -> None:
        if self._session.state is State.SHARING:
            self._session.send(Ping())

    def retry(self) -> None:
        self._fetcher.retry()

    def farewell(self, reason: str | None) -> bytes:
        if reason is not None:
            self._session.say_bye(reason)
        return self._session.data_to_send()

    def close(self) -> None:
        self._fetcher.close()

    def _follow_grants(self) -> None:
        grants, offered = self._grants(), self._session.grants
        if self._view.has_expired():
            raise Parted("a grant has expired")
        if grants != offered:
            if not {grant.read for grant in offered} <= {grant.read for grant in grants}:
                raise Parted("a grant has ended")
            for shared in self._session.offer(grants):
                self._take(shared)

    def _take(self, event: Event) -> None:
        if isinstance(event, Shared):
            if area := self._view.widen(event.own, event.proved):
                self._puller.start(event.own.namespace, area)
            return
        self._tally.count_received(event)
        match event:
            case Compare() | Listing():
                self._responder.take_query(event)
            case Answer():
                self._puller.take_answer(event)
            case Entries():
                self._intake.accept(event.unpack())
            case Fetch():
                self._backlog.take_fetch(event)
            case Chunk() | Missing():
                self._fetcher.take_reply(event)
            case Ready():
                self._fetcher.take_ready(event.entries)

    def _speak(self) -> None:
        if self._puller.finished:
            self._intake.note_reconciled()
        # In the order that work flows, so that none can slip from a later check to an earlier one.
        self._fetcher.review()
        settled = self._intake.is_settled()
        for query in self._puller.queries():
            self._send(query)
        if fetch := self._fetcher.next_fetch():
            self._send(fetch)
        for message in self._replies():
            self._send(message)
            if self._session.queued_bytes >= _TURN_BYTES:
                self.has_more = True
                return
        self.has_more = self._fetcher.has_more
        if settled and self._puller.finished and self._fetcher.idle:
            self._report_idle()

    def _replies(self) -> Iterator[SyncMessage]:
        """The small and urgent first."""
        # One that was begun in an earlier turn may have missed later entries, so a fresh one follows.
        for _ in range(2 if self._news else 1):
            self._news = self._news or pack_entries(self._view.news())
            while batch := next(self._news, None):
                yield batch
            self._news = None
        if self._has_denied:
            while arrived := tuple(islice(self._view.arrivals(), _READY_BATCH)):
                yield Ready(arrived)
        else:
            self._view.skip_arrivals()
        while reply := self._responder.next_reply():
            yield reply
        while not self._backlog.empty:
            request = self._backlog.next_request()
            data = self._view.chunk(request.entry, request.chunk)
            self._has_denied |= data is None
            yield Missing() if data is None else Chunk(data)

    def _report_idle(self) -> None:
        whole = not self._fetcher.has_failed and self._intake.can_take_all()
        if report := self._tally.report_idle(whole=whole):
            self._session.send(report)
        if theirs := self._tally.peer_report:
            self.level, self.whole = True, whole and theirs.whole

    def _send(self, message: SyncMessage) -> None:
        self._tally.count_sent()
        self._session.send(message)
