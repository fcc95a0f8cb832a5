"""Watching a folder. Events are hints: they can be lost, and scans are the truth."""

import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import closing, suppress

import trio
from msgspec import Struct

from capabilities.paths import Path
from store.state.spaces import Folder
from willowd.folders import marker, names

# Events are passed on once none has come for a step, and at the latest after the longest wait.
_STEP_MS = 25
_LONGEST_WAIT_MS = 100
# How often the watcher makes sure that it still watches the folder, and not a drive that has gone.
_CHECK_MS = 1000
# Directories that could not be watched are tried again this often, since a limit may have been raised.
_RETRY_SECONDS = 3
# After so many events at once the system's queue may have overflowed, which watchfiles does not tell.
_FLOOD = 1000

Hint = Callable[[set[Path], bool, str | None], None]
"""Takes paths that have changed, whether others may have too, and why part of the folder is not watched."""


class _Batch(Struct, frozen=True):
    """What a system has reported, with paths that count from the folder. One comes at least every second."""

    changed: Iterable[bytes]
    may_have_lost: bool = False
    trouble: str | None = None


async def watch(folder: Folder, hint: Hint) -> None:
    """Returns, or raises, when the watcher can no longer be trusted."""
    stop = threading.Event()
    token = trio.lowlevel.current_trio_token()

    def hint_from_thread(paths: set[Path], incomplete: bool, trouble: str | None) -> None:
        if not stop.is_set():
            token.run_sync_soon(lambda: None if stop.is_set() else hint(paths, incomplete, trouble))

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
        except Exception as error:  # noqa: BLE001 - raised again below, outside the nursery's group
            failure = error
        nursery.cancel_scope.cancel()
    if failure is not None:
        raise failure


def _watch(folder: Folder, hint: Hint, stop: threading.Event) -> None:
    if not marker.is_present(folder):
        return
    watched, trouble = os.stat(folder.directory), None
    with closing(_batches(folder.directory, stop)) as batches:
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


def _from_watchfiles(directory: bytes, stop: threading.Event) -> Generator[_Batch, None, None]:
    """Serves macOS and Windows, where one watch covers a whole tree."""
    import watchfiles  # Linux does without it.

    prefix = os.path.join(os.fsdecode(directory), "")
    for batch in watchfiles.watch(
        os.fsdecode(directory),
        watch_filter=None,
        debounce=_LONGEST_WAIT_MS,
        step=_STEP_MS,
        stop_event=stop,
        rust_timeout=_CHECK_MS,
        yield_on_timeout=True,
        force_polling=False,
        ignore_permission_denied=True,
    ):
        changed = {os.fsencode(name.removeprefix(prefix)) for _, name in batch if name.startswith(prefix)}
        yield _Batch(changed - {b""}, may_have_lost=len(batch) >= _FLOOD)


if sys.platform == "linux":
    from willowd.folders.inotify import Inotify, Untrusted

    def _batches(directory: bytes, stop: threading.Event) -> Generator[_Batch, None, None]:
        """Uses inotify itself, because watchfiles does not tell when it fails to watch a new directory."""
        with suppress(Untrusted), Inotify(directory, stop) as inotify:
            changed: set[bytes] = set()
            retried = time.monotonic()
            while not stop.is_set():
                yield _Batch(changed, trouble=inotify.trouble)
                changed = _gather(inotify, stop)
                if inotify.trouble and time.monotonic() >= retried + _RETRY_SECONDS:
                    inotify.retry()
                    retried = time.monotonic()

    def _gather(inotify: Inotify, stop: threading.Event) -> set[bytes]:
        """Returns the next burst of changes, or nothing when it is time to check the folder."""
        changed: set[bytes] = set()
        deadline = time.monotonic() + _CHECK_MS / 1000
        while not (changed or stop.is_set()) and time.monotonic() < deadline:
            changed = inotify.read(_LONGEST_WAIT_MS)
        deadline = time.monotonic() + _LONGEST_WAIT_MS / 1000
        while changed and time.monotonic() < deadline:
            time.sleep(_STEP_MS / 1000)  # Meanwhile the system merges repeated events.
            if not (more := inotify.read(0)):
                break
            changed |= more
        return changed

else:
    _batches = _from_watchfiles
