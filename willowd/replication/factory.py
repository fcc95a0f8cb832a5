"""Building the exchange for a new connection. It gets only the parts of the store that a peer may use."""

from protocol.session import Session
from store.peer.access_intake import AccessIntake
from store.peer.audit_writer import AuditWriter
from store.peer.entry_intake import EntryIntake
from store.peer.history_view import HistoryView
from store.peer.inquiry_view import InquiryView
from store.peer.recall_intake import RecallIntake
from store.peer.set_aside_feed import SetAsideFeed
from store.peer.view import View
from willowd.device import LocalDevice
from willowd.replication.exchange import Exchange
from willowd.replication.recall_sync import RecallSync


def open_exchange(device: LocalDevice, host: str, *, dialler: bool) -> Exchange:
    store, key, clock = device.store, device.key, device.clock
    audit_writer = AuditWriter(store, host, clock)
    view = View(store, audit_writer, clock)
    access_intake = AccessIntake(store, view, key.public, clock)
    inquiry_view = InquiryView(store, key.public)
    session = Session(
        key,
        access_intake.live_grants(),
        dialler=dialler,
        random=device.random,
        clock=clock,
        access=lambda: store.access_store.access,
        topics=inquiry_view.topics,
    )
    intake, feed = EntryIntake(store, view, key.public, clock), SetAsideFeed(store, view, audit_writer)
    recall_sync = RecallSync(HistoryView(store, view, audit_writer, clock), RecallIntake(store, view, clock))
    return Exchange(
        session, view, intake, access_intake, inquiry_view, feed, recall_sync, audit_writer, clock
    )
