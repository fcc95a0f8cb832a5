"""Restores with no daemon running. If peers must be asked, a daemon runs in this process meanwhile."""

from contextlib import suppress

from msgspec.structs import replace

from willowd.commands.registry.history import Restore
from willowd.commands.restoring import Restoration
from willowd.config.home import Home
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.addresses import Address, Network, parse_address
from willowd.platform.interfaces import may_dial
from willowd.reports.done import Done

# Afterwards the daemon stays for up to this long, to pass on what was restored.
_PASSING_ON_SECONDS = 10


def restore(home: Home, request: Restore, network: Network) -> Done:
    """Carries the request out. Hold the home's lock."""
    with LocalDevice(home) as device:
        request = request.locate(device)
        restoration = Restoration(
            device, request.target, request.version, request.at, request.to, refill_ok=request.refill_ok
        )
        peers = (*network.peers, *(_known_addresses(device, network) if network.discovery else ()))
        if not ((peers or network.listen) and restoration.needs_peers()):
            return restoration.run()
    # Nothing is announced or searched for, and only --listen opens a port to other machines.
    listen = network.listen or Address("127.0.0.1", 0)
    network = replace(network, listen=listen, discovery=False, peers=peers)
    return _with_daemon(home, request, network, restoration.seen_up_to)


def _known_addresses(device: LocalDevice, network: Network) -> list[Address]:
    """Returns the peers of the settings, and each device's addresses on the host where it was last met."""
    book, found = device.store.address_book, list(device.settings.peers)
    seen, interface = book.last_seen(), network.interface or device.settings.interface
    for peer, texts in book.addresses().items():
        addresses = list(filter(None, map(parse_address, texts))) if seen.get(peer) else []
        found += [a for a in addresses if a.host == addresses[0].host and may_dial(a, interface)]
    return found


def _with_daemon(home: Home, request: Restore, network: Network, seen_up_to: int | None) -> Done:
    from willowd.cli import foreground  # trio is slow to import.
    from willowd.daemon.daemon import Daemon
    from willowd.daemon.dispatcher import in_own_thread

    outcomes: list[Done | UserError] = []

    async def task(daemon: Daemon) -> None:
        restoration = Restoration(
            daemon.device,
            request.target,
            request.version,
            request.at,
            request.to,
            seen_up_to,
            refill_ok=request.refill_ok,
        )
        try:
            outcomes.append(await in_own_thread(restoration.run))
        except UserError as error:
            outcomes.append(error)
        # The peer has just heard of the deletion or the edit, and should not be left with that.
        if daemon.peers.connected and request.to is None:
            with suppress(UserError):  # The next sync passes on the rest.
                await daemon.sync((), _PASSING_ON_SECONDS)

    foreground.run_task(home, network, task)
    if not outcomes:
        raise UserError("interrupted; run it again")
    if isinstance(outcomes[-1], UserError):
        raise outcomes[-1]
    return outcomes[-1]
