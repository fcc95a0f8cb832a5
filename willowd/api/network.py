"""The handles that a device gives out while it is on the network."""

from willowd.api.connections import Connection
from willowd.api.errors import Error
from willowd.api.tasks import Task
from willowd.commands import registry


class Server:
    """A device's running daemon, which `Device.serve` gives. Use it on the trio thread that made it."""

    def __init__(self, connection: Connection, address: str) -> None:
        self._connection = connection
        self._address = address

    @property
    def address(self) -> str:
        """Returns the listening address as HOST:PORT, the form that `peers` takes."""
        return self._address

    async def sync(self, timeout: float = 60) -> None:  # noqa: ASYNC109 - running out is an error with a cause
        """Returns once this device and some peer each have what the other offers."""
        if not timeout >= 0:
            raise Error("'timeout' is a number of seconds; give one that is not negative")
        await self._connection.call(registry.machine.Sync([], float(timeout)))


class Invitation:
    """A share code, which `Device.share` gives. Use it on the trio thread that made it."""

    def __init__(self, code: str, target: str, waiting: Task) -> None:
        self._code = code
        self._target = target
        self._waiting = waiting

    @property
    def code(self) -> str:
        return self._code

    @property
    def target(self) -> str:
        """Returns what is shared, as SPACE or SPACE/PATH."""
        return self._target

    async def wait(self) -> None:
        """Returns once the code has been used. Raises `Error` if it ends otherwise."""
        await self._waiting.wait()
