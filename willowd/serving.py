"""A daemon that takes commands."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from willowd.control import server
from willowd.daemon import open_daemon
from willowd.desk import Desk
from willowd.device import Device
from willowd.errors import ungrouped
from willowd.net.addresses import Network


@asynccontextmanager
async def serving(device: Device, network: Network, *, watch: bool) -> AsyncIterator[Desk]:
    with ungrouped():
        async with open_daemon(device, network, watch=watch) as daemon, trio.open_nursery() as nursery:
            desk = Desk(daemon, nursery)
            await nursery.start(server.serve, desk)
            yield desk
            nursery.cancel_scope.cancel()
