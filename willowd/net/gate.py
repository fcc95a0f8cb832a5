"""Gives a new connection its view. Past this point nothing holds the store."""

from capabilities.grants import Grant
from protocol.session import Session
from store.intake import Intake
from store.view import View
from willowd.device import Device
from willowd.net.exchange import Exchange


def open_exchange(device: Device, *, dialler: bool) -> Exchange:
    def live_grants() -> list[Grant]:
        now = device.clock()
        return [grant for grant in device.store.spaces.grants() if not grant.area.has_ended(now)]

    session = Session(device.key, live_grants(), dialler=dialler, random=device.random, clock=device.clock)
    view = View(device.store, device.clock)
    return Exchange(session, view, Intake(device.store, view, device.key.public, device.clock), live_grants)
