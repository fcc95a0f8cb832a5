"""A daemon that takes commands."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from willowd.commands import registry
from willowd.daemon import control_server
from willowd.daemon.daemon import open_daemon
from willowd.daemon.dispatcher import Dispatcher
from willowd.device import LocalDevice
from willowd.errors import ungrouped
from willowd.formats.addresses import Network


@asynccontextmanager
async def serving(device: LocalDevice, network: Network, *, watch: bool) -> AsyncIterator[Dispatcher]:
    """Runs a daemon and its local socket for the length of the block. Hold the home's lock."""
    registry.import_handlers()
    with ungrouped():
        async with open_daemon(device, network, watch=watch) as daemon, trio.open_nursery() as nursery:
            dispatcher = Dispatcher(daemon, nursery)
            await nursery.start(control_server.serve, dispatcher)
            yield dispatcher
            nursery.cancel_scope.cancel()
