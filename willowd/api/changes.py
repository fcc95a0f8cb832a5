"""The stream of changes that a program iterates over."""

from collections import deque

from willowd.api import conversions
from willowd.api.connections import Connection
from willowd.api.values import Change
from willowd.commands import registry
from willowd.commands.registry.programs import ChangeBatch


class Changes:
    """Owns a position in the changes at a target, and those not yet returned. It is for one trio task.

    The position moves only when a batch arrives, so a wait that is cancelled or fails loses no change.
    """

    def __init__(self, connection: Connection, target: str, start: ChangeBatch) -> None:
        self._connection = connection
        self._target = target
        self._seq, self._pending = start.seq, start.pending
        self._ready: deque[Change] = deque()

    def __aiter__(self) -> "Changes":
        return self

    async def __anext__(self) -> Change:
        if not self._ready:
            request = registry.programs.AwaitChanges(self._target, self._seq, self._pending)
            batch = await self._connection.call(request)
            self._seq, self._pending = batch.seq, batch.pending
            self._ready += map(conversions.change, batch.changes)
        return self._ready.popleft()
