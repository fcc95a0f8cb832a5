"""Gives a new connection its view. Past this point nothing holds the store."""

from protocol.session import Session
from store.peer.access_intake import Newsdesk
from store.peer.audit_writer import Trail
from store.peer.entry_intake import Intake
from store.peer.view import View
from willowd.device import Device
from willowd.replication.exchange import Exchange


def open_exchange(device: Device, host: str, *, dialler: bool) -> Exchange:
    store, key, clock = device.store, device.key, device.clock
    trail = Trail(store, host, clock)
    view = View(store, trail, clock)
    newsdesk = Newsdesk(store, view, key.public, clock)
    session = Session(
        key,
        newsdesk.live_grants(),
        dialler=dialler,
        random=device.random,
        clock=clock,
        access=lambda: store.ledger.access,
    )
    return Exchange(session, view, Intake(store, view, key.public, clock), newsdesk, trail, clock)
