"""Watching a folder for changes. Events are only hints, because they can be lost, so scans decide."""

import os
import threading
from collections.abc import Callable
from contextlib import closing

import trio

from capabilities.paths import Path
from store.state.spaces import Folder
from willowd.folders import marker, names
from willowd.platform import file_events

Hint = Callable[[set[Path], bool, str | None], None]
"""A hint takes the changed paths, whether others may have changed too, and why any part is not watched."""


async def watch(folder: Folder, hint: Hint) -> None:
    """Calls `hint` in trio's thread as files change. Returns or raises when the watch cannot be trusted."""
    stop = threading.Event()
    token = trio.lowlevel.current_trio_token()

    def hint_unless_stopped(paths: set[Path], incomplete: bool, trouble: str | None) -> None:
        if not stop.is_set():
            hint(paths, incomplete, trouble)

    def hint_from_thread(paths: set[Path], incomplete: bool, trouble: str | None) -> None:
        if not stop.is_set():
            token.run_sync_soon(hint_unless_stopped, paths, incomplete, trouble)

    async def stop_when_cancelled() -> None:
        try:
            await trio.sleep_forever()
        finally:
            stop.set()

    failure = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(stop_when_cancelled)
        try:
            await trio.to_thread.run_sync(
                _watch, folder, hint_from_thread, stop, limiter=trio.CapacityLimiter(1)
            )
        except Exception as error:  # noqa: BLE001 - It is raised below, outside the nursery's group.
            failure = error
        nursery.cancel_scope.cancel()
    if failure is not None:
        raise failure


def _watch(folder: Folder, hint: Hint, stop: threading.Event) -> None:
    if not marker.is_present(folder):
        return
    watched, trouble = os.stat(folder.directory), None
    with closing(file_events.batches(folder.directory, stop, names.is_marker)) as batches:
        for number, batch in enumerate(batches):
            inside = (tuple(name.split(os.sep.encode())) for name in batch.changed)
            paths = {folder.path + parts for parts in inside if not any(map(names.is_marker, parts))}
            # What happened before a watch was set made no event.
            incomplete = number == 0 or batch.may_have_lost or batch.trouble != trouble
            trouble = batch.trouble
            if paths or incomplete:
                hint(paths, incomplete, trouble)
            if not (marker.is_present(folder) and os.path.samestat(watched, os.stat(folder.directory))):
                return
