"""Devices of the Python API that stay on loopback."""

from contextlib import AsyncExitStack, asynccontextmanager

import willowd

QUIET = {"listen": "127.0.0.1:0", "discovery": False}


@asynccontextmanager
async def opened(home, *, attached):
    """Yields a device that has the home to itself, or one that is attached to a daemon there."""
    async with AsyncExitStack() as stack:
        if attached:
            host = await stack.enter_async_context(willowd.open_home(home))
            await stack.enter_async_context(host.serve(**QUIET))
        yield await stack.enter_async_context(willowd.open_home(home))


async def sync(device, other):
    """Syncs once. `other` must have its home to itself, so that the two are apart again afterwards."""
    async with device.serve(**QUIET) as there, other.serve(**QUIET, peers=[there.address]) as here:
        await here.sync()


def paths_under(directory):
    """Returns every path below a folder, the drafts in its spool included."""
    return set(directory.rglob("*"))
