"""The sync logic of one connection. It takes bytes and returns bytes, and has no socket."""

from collections.abc import Iterator
from itertools import islice

from capabilities.access import Lapse
from capabilities.errors import Invalid
from capabilities.proofs import LapsedGrant
from capabilities.timestamps import Clock
from protocol import limits
from protocol.errors import Disconnected, NoSharedSpace, PeerError
from protocol.inquiry import Inquired, Replied, pack_reply
from protocol.level import LevelTracker
from protocol.messages import (
    Answer,
    Chunk,
    Compare,
    Enclose,
    Enclosed,
    Entries,
    Fetch,
    Listing,
    Missing,
    Ping,
    Ready,
    Recalled,
    RecallMessage,
    SyncMessage,
    pack_entries,
)
from protocol.overlap import Shared
from protocol.pace import Pace
from protocol.reconcile import Puller, Responder
from protocol.session import Denied, Event, Session, State
from protocol.transfer import Backlog
from store.peer.access_intake import AccessIntake
from store.peer.audit_writer import AuditWriter
from store.peer.entry_intake import EntryIntake
from store.peer.inquiry_view import InquiryView
from store.peer.set_aside_feed import SetAsideFeed
from store.peer.view import View
from willowd.replication.access_sync import AccessSync
from willowd.replication.enclosing import Encloser, EnclosureReceiver
from willowd.replication.fetcher import Fetcher
from willowd.replication.recall_sync import RecallSync

# One turn may produce this many bytes before it looks for input again.
TURN_BYTES = 4 * 1024 * 1024
_READY_BATCH = 1024
# Chunks are looked up together: as many as should fit in the turn, up to this.
_LOOKUP_BATCH = 64


class Exchange:
    """Owns the protocol state of one connection. Its methods block; call them from one thread at a time."""

    def __init__(
        self,
        session: Session,
        view: View,
        intake: EntryIntake,
        access_intake: AccessIntake,
        inquiry_view: InquiryView,
        set_aside_feed: SetAsideFeed,
        recall_sync: RecallSync,
        audit_writer: AuditWriter,
        clock: Clock,
    ) -> None:
        self._session = session
        self._view = view
        self._intake = intake
        self._access_intake = access_intake
        self._inquiry_view = inquiry_view
        self._set_aside_feed = set_aside_feed
        self._recall_sync = recall_sync
        self._audit_writer = audit_writer
        self._access_sync = AccessSync(view, access_intake)
        self._puller = Puller(view)
        self._clock = clock
        self._pace = Pace(clock())
        self._encloser = Encloser(view)
        self._enclosures = EnclosureReceiver(intake)
        self._responder = Responder(view, self._encloser.pack)
        self._backlog = Backlog()
        self._fetcher = Fetcher(view, intake, clock)
        self._tally = LevelTracker()
        self._has_sent_missing = False
        self._has_pinged = False
        self._chunk_size = 1  # This is a moving average of the sizes of the chunks sent.
        # This is what was known of groups when a grant was first refused for lack of membership.
        self._membership: object = None
        self.own_port = self.peer_port = 0  # Each side listens on this port, or it is 0 if unknown.
        self.source = b""  # This identifies the owner's grant that the peer's grant descends from.
        # A whole message came in the last turn. A ping does not count while the peer owes answers.
        self.has_heard = False
        self.has_more = False  # Another turn would get further, even with no input.
        self.level = False  # Neither side can get anything more from the other.
        self.whole = False  # When last level, both sides had been able to store all that they were offered.

    @property
    def peer(self) -> bytes | None:
        return self._session.peer

    @property
    def is_peer_old(self) -> bool:
        """Returns True unless the peer has said that it speaks a later version than the first."""
        return self._session.version == 1

    @property
    def handshake_hash(self) -> bytes:
        return self._session.handshake_hash

    @property
    def namespaces(self) -> set[bytes]:
        return {namespace for namespace, _ in self._view.areas()}

    @property
    def buffered_bytes(self) -> int:
        """Estimates how many bytes of the peer's input this side must still keep in memory."""
        return sum(
            part.buffered_bytes for part in (self._session, self._access_sync, self._puller, self._responder)
        )

    @property
    def queue_bytes(self) -> int:
        """Estimates the memory of the files that are queued to be fetched."""
        return self._fetcher.queue_bytes + self._enclosures.uncommitted_bytes

    def limit_queue(self, size: int) -> None:
        """Sets how much memory the files that are queued to be fetched may take."""
        self._fetcher.queue_room = self._enclosures.room = size

    def served_since(self, time: int) -> set[bytes]:
        """Returns the namespaces from which the peer has been served since this time."""
        return {namespace for namespace, last in list(self._audit_writer.last_served.items()) if last >= time}

    def turn(self, data: bytes, room: int = TURN_BYTES) -> bytes:
        """Handles received bytes, and returns the bytes to send, which are not much more than `room`.

        Raises `PeerError` or `Disconnected` when the connection must end.
        """
        self.has_more = self.level = self.has_heard = False
        self._recall_sync.note_level(False)
        self._pace.note_time(
            self._clock(), was_working=self._fetcher.awaits_commit or self._enclosures.awaits_commit
        )
        try:
            self._follow_grants()
            for event in self._session.receive(data):
                self.has_heard |= not (isinstance(event, Ping) and self._is_owed_answers)
                self._take(event)
            self._pace.note_received(len(data))
            self._follow_grants()
        except Invalid as error:
            raise PeerError(str(error)) from None
        if self._session.state is State.SHARING and room > 0:
            self._queue_output(room)
        self._recall_sync.note_level(self.level)
        self._audit_writer.flush()
        self._pace.note_time(self._clock(), was_working=True)
        return self._session.data_to_send()

    def keep_alive(self) -> None:
        if self._session.state is State.SHARING:
            self._has_pinged = True
            self._session.ping(self.own_port)

    def retry(self) -> None:
        """Asks again for the content that the peer lacked or that could not be stored."""
        self._fetcher.retry()

    def closing_bytes(self, ending: Exception) -> bytes:
        """Returns the last bytes to send for a connection that is ending.

        The peer is told only of its own faults, because a local error could name paths that it may not know.
        """
        self._drop_unfinished()
        if isinstance(ending, PeerError | NoSharedSpace):
            self._audit_writer.refused(str(ending))
        if not isinstance(ending, Disconnected):
            self._session.say_bye(str(ending) if isinstance(ending, PeerError) else "trouble on this device")
        self._audit_writer.flush()
        return self._session.data_to_send()

    def close(self) -> None:
        self._fetcher.close()
        self._intake.store_deliveries()
        self._drop_unfinished()

    def _drop_unfinished(self) -> None:
        """Frees the buffered state at once.

        The error that ended a connection would otherwise keep it alive until the next garbage collection.
        """
        self._responder.close()
        self._recall_sync.close()
        self._access_sync = AccessSync(self._view, self._access_intake)
        self._puller = Puller(self._view)

    @property
    def _is_owed_answers(self) -> bool:
        return self._fetcher.is_owed_chunks or not self._puller.finished

    def _follow_grants(self) -> None:
        """Offers any new grants and topics, and raises `Disconnected` if either side has lost access.

        This is where a revoked peer is cut off. The next connection proves the access that is left.
        """
        all_lapsed = self._view.lapsed()
        for lapsed in all_lapsed:
            self._session.deny(lapsed)
            self._audit_writer.denied(lapsed)
        if all_lapsed:
            raise Disconnected(all_lapsed[0].lapse.text)
        if self._membership not in (None, self._access_intake.membership()):
            raise Disconnected("a group has changed")
        grants, offered = self._access_intake.live_grants(), self._session.grants
        if grants != offered or self._session.has_new_topics:
            if not {grant.read for grant in offered} <= {grant.read for grant in grants}:
                raise Disconnected("a grant has ended")
            for shared in self._session.offer(grants):
                self._take(shared)

    def _take(self, event: Event) -> None:
        if isinstance(event, SyncMessage):
            self._take_sync_message(event)
            return
        if isinstance(event, RecallMessage):
            self._recall_sync.take(event)
            return
        if isinstance(event, LapsedGrant | Denied) and event.lapse is Lapse.NOT_IN_GROUP:
            self._membership = self._membership or self._access_intake.membership()
        match event:
            case Shared(own, proved):
                self.source = self.source or proved.capability.origin
                self._access_intake.note_version(proved.device, self._session.version)
                self._access_intake.note_shared(own, proved)
                if area := self._view.widen(own, proved):
                    self._puller.start(own.namespace, area)
            case LapsedGrant():
                self._audit_writer.denied(event)
            case Denied(grant, lapse, revocation, within):
                self._access_intake.note_denied(grant, lapse, revocation, within)
            case Inquired(request, known):
                view = self._inquiry_view
                notices = view.notices_for(request, known)
                self._session.reply(
                    pack_reply(notices, view.set_aside_for(request), view.taken_in_for(request))
                )
            case Replied(read, reply):
                self._inquiry_view.take_reply(read, reply.notices, reply.set_aside, reply.taken_in)
            case Ping(clock, port):
                self.peer_port = port
                self._access_intake.note_clock(clock)

    def _take_sync_message(self, event: SyncMessage) -> None:
        self._tally.count_received(event)
        self._access_sync.take(event)
        match event:
            case Chunk() | Missing():
                self._fetcher.take_reply(event)
            case Compare() | Listing():
                self._responder.take_query(event)
            case Answer():
                self._puller.take_answer(event)
            case Enclose():
                self._encloser.take_request(event)
            case Enclosed():
                self._enclosures.take(event)
                self._pace.note_received(limits.ENCLOSED_FILE_BYTES * sum(map(bool, event.chunks)))
                self._intake.wake_others()
            case Entries():
                self._enclosures.choose_spaces()
                # A frame may hold eight honest batches, and entries grow manyfold when they are decoded.
                for batch in pack_entries(event.unpack()):
                    self._intake.accept(batch.unpack())
            case Fetch():
                self._backlog.take_fetch(event)
            case Ready():
                self._fetcher.take_ready(event.entries)

    def _queue_output(self, room: int) -> None:
        """Queues this turn's news, queries, requests and replies, until about `room` bytes are queued."""
        if not self._has_pinged:
            self.keep_alive()
        if self._puller.finished and self._should_pull_again():
            for namespace, area in self._view.areas():
                self._puller.start(namespace, area)
        # These checks follow the order in which work flows, so that none can slip from a later check to an
        # earlier one.
        self._enclosures.review()
        self._fetcher.review()
        settled = self._intake.is_settled()
        for request in self._recall_sync.requests():
            self._session.send(request)
        for briefing in self._access_sync.messages():
            self._send(briefing)
        self._pace.round_trip = self._session.round_trip
        window = self._pace.window()
        if not self.is_peer_old and (enclose := self._enclosures.next_request(window)):
            self._send(enclose)
        for query in self._puller.queries():
            self._send(query)
        if fetch := self._fetcher.next_fetch(window):
            self._send(fetch)
        for message in self._replies(room):
            self._send(message)
            if isinstance(message, Entries):  # The log would otherwise hold every path of this turn.
                self._audit_writer.flush()
            if self._session.queued_bytes >= room:
                self.has_more = True
                return
        self.has_more = self._fetcher.has_more
        is_idle = self._fetcher.idle and self._enclosures.idle and not self._encloser.must_wait
        if settled and self._puller.finished and is_idle:
            # An expiry that becomes final now is news, which the peer must hear before it leaves.
            may_end_a_grant = not self._intake.has_passed_over and self._access_intake.note_caught_up()
            if not may_end_a_grant:
                self._report_idle()

    def _should_pull_again(self) -> bool:
        """Notes that a pull has finished, and returns True if another is needed."""
        self._access_intake.note_reconciled()
        if self._intake.has_passed_over:
            return self._intake.may_take_more()
        self._intake.note_reconciled()
        return self._access_sync.note_reconciled()

    def _replies(self, room: int) -> Iterator[SyncMessage | Recalled]:
        """Yields the entries and replies that the peer is due, with the small and urgent ones first."""
        # The view knows where a turn stopped, so no rows need be held until the next.
        news = self._encloser.pack(self._view.news())
        while not self._encloser.must_wait and (batch := next(news, None)):
            yield batch
        if self._access_sync.has_sent_news:  # The peer must know why these do not stand.
            yield from pack_entries(self._set_aside_feed.entries())
        if self._has_sent_missing:
            while arrived := tuple(islice(self._view.arrivals(), _READY_BATCH)):
                yield Ready(arrived)
        else:
            self._view.skip_arrivals()
        while not self._encloser.must_wait and (reply := self._responder.next_reply()):
            yield reply
        yield from self._recall_sync.replies()
        while not self._backlog.empty:
            fitting = (room - self._session.queued_bytes) // self._chunk_size
            count = min(_LOOKUP_BATCH, max(0, fitting) // 8 * 8 + 8)
            for data in self._view.chunks(self._backlog.upcoming(count)):
                self._chunk_size = (7 * self._chunk_size + len(data or b"")) // 8 + 1
                self._backlog.answer_one()
                self._has_sent_missing |= data is None
                yield Missing() if data is None else Chunk(data)

    def _report_idle(self) -> None:
        """Tells the peer that this side is idle, and sets `level` and `whole` if the peer has said so too."""
        self._encloser.end()
        whole = not self._fetcher.has_failed and self._intake.can_take_all()
        if report := self._tally.report_idle(whole=whole):
            self._session.send(report)
        if theirs := self._tally.peer_report:
            self.level = True
            self._enclosures.end()
            if theirs.whole:  # Otherwise it may have passed over this device's entries.
                self._intake.note_level()
                self._set_aside_feed.note_taken()
            self.whole = whole and theirs.whole

    def _send(self, message: SyncMessage | Recalled) -> None:
        if not isinstance(message, Recalled):  # Old versions have no bearing on being level.
            self._tally.count_sent()
        self._session.send(message)
