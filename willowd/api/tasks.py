"""Runs a request alongside a program's `async with` block."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from willowd.api.errors import Error


class Task:
    """Owns a background task's cancel scope and outcome. Use it on the trio thread only."""

    def __init__(self) -> None:
        self.scope = trio.CancelScope()
        self.ended = trio.Event()
        self._error: BaseException | None = None

    async def run(self, function: Callable[[], Awaitable[object]]) -> None:
        try:
            with self.scope:
                await function()
            if self.scope.cancelled_caught:
                raise Error("this has ended; use it inside its 'async with' block")
        except Exception as error:  # noqa: BLE001 - `wait` raises it
            self._error = error
        finally:
            self.ended.set()

    async def wait(self) -> None:
        """Waits for the function to end, and raises what it raised."""
        await self.ended.wait()
        if self._error is not None:
            raise self._error


@asynccontextmanager
async def in_background(function: Callable[[], Awaitable[object]]) -> AsyncIterator[Task]:
    """Runs a function until it or the block ends.

    A nursery would wrap the program's own exceptions in a group, so this is a system task.
    """
    task = Task()
    trio.lowlevel.spawn_system_task(task.run, function)
    try:
        yield task
    finally:
        task.scope.cancel()
        with trio.CancelScope(shield=True):
            await task.ended.wait()
