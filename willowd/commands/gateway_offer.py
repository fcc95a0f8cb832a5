"""Choosing an address for the gateway of a user who has not."""

from contextlib import suppress

from willowd.commands.settings import check_free
from willowd.commands.targets import exists, find_target
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.addresses import DEFAULT_PORT, Address
from willowd.platform import shell
from willowd.reports.machine import GatewayOffer

# Links hold the port, so it is a fixed one, and the first of these that is free.
_PORTS = range(DEFAULT_PORT + 1, DEFAULT_PORT + 101)


def offer(device: LocalDevice, target: str | None) -> GatewayOffer | None:
    """Suggests an address on the network that the daemon is on, and never a wider one."""
    if target is not None:
        space, path = find_target(device, target)
        if not exists(device, space, path):
            raise UserError(
                f"there is no file or directory {target}; {shell.command('ls', space.name)} lists the files"
            )
    settings = device.settings
    if device.gateway or (device.listening is None and settings.http):
        return None
    listening = device.listening or settings.listen
    host = listening.host if listening else "0.0.0.0"
    if host in ("0.0.0.0", "::"):
        host = str(device.overridden.get("interface") or settings.interface or "0.0.0.0")
    for address in (Address(host, port) for port in _PORTS):
        with suppress(UserError):
            check_free(address)
            return GatewayOffer(str(address), _audience(address, is_encrypted=bool(settings.http_cert)))
    raise UserError(
        f"no usual port is free on {host}; choose an address with 'willowd config set http HOST:PORT'"
    )


def _audience(address: Address, *, is_encrypted: bool) -> str:
    if address.is_loopback:
        return "Only programs on this computer can reach it, and they need a link to read anything."
    network = (
        "any network that this computer is on"
        if address.host == "0.0.0.0"
        else f"the network of {address.host}"
    )
    risk = (
        "" if is_encrypted else " It is not encrypted, so others there may see links and files as they pass."
    )
    return f"Anyone on {network} can reach it, and needs a link to read anything.{risk}"
