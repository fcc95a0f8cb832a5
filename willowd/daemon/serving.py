"""A daemon that takes commands."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from willowd.daemon import control_server
from willowd.daemon.daemon import open_daemon
from willowd.daemon.dispatcher import Desk
from willowd.device import Device
from willowd.errors import ungrouped
from willowd.formats.addresses import Network


@asynccontextmanager
async def serving(device: Device, network: Network, *, watch: bool) -> AsyncIterator[Desk]:
    with ungrouped():
        async with open_daemon(device, network, watch=watch) as daemon, trio.open_nursery() as nursery:
            desk = Desk(daemon, nursery)
            await nursery.start(control_server.serve, desk)
            yield desk
            nursery.cancel_scope.cancel()
