"""Watching a folder. Events are hints: they can be lost, and scans are the truth."""

import os
import threading
from collections.abc import Callable

import trio
import watchfiles

from capabilities.paths import Path
from store.spaces import Folder
from willowd.folders import marker, names
from willowd.text import printable

# Events are passed on once none has come for a step, and at the latest after the longest wait.
_STEP_MS = 25
_LONGEST_WAIT_MS = 100
# How often the watcher makes sure that it still watches the folder, and not a drive that has gone.
_CHECK_MS = 1000
# After so many events at once the system's queue may have overflowed, which watchfiles does not tell.
_FLOOD = 1000

Hint = Callable[[set[Path], bool], None]
"""Takes paths that have changed, and whether others may have too."""


async def watch(folder: Folder, hint: Hint) -> None:
    """Returns, or raises, when the watcher can no longer be trusted."""
    stop = threading.Event()
    token = trio.lowlevel.current_trio_token()

    def hint_from_thread(paths: set[Path], incomplete: bool) -> None:
        if not stop.is_set():
            token.run_sync_soon(lambda: None if stop.is_set() else hint(paths, incomplete))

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
    root = os.fsdecode(folder.directory)
    prefix, watched = os.path.join(root, ""), os.stat(root)
    directories, has_links = _survey(root, stop)
    # On Linux a recursive watch follows links, so with any about each directory is watched by itself.
    batches = watchfiles.watch(
        *(directories if has_links else [root]),
        recursive=not has_links,
        watch_filter=None,
        debounce=_LONGEST_WAIT_MS,
        step=_STEP_MS,
        stop_event=stop,
        rust_timeout=_CHECK_MS,
        yield_on_timeout=True,
        force_polling=False,
        ignore_permission_denied=True,
    )
    for number, batch in enumerate(batches):
        changed = {os.fsencode(name.removeprefix(prefix)) for _, name in batch if name.startswith(prefix)}
        inside = [tuple(name.split(os.sep.encode())) for name in changed - {b""}]
        paths = {folder.path + parts for parts in inside if not names.is_marker(parts[0])}
        # What happened before the watches were set made no event.
        if paths or number == 0 or len(batch) >= _FLOOD:
            hint(paths, number == 0 or len(batch) >= _FLOOD)
        if not (marker.is_present(folder) and os.path.samestat(watched, os.stat(root))):
            return
        added = [name for change, name in batch if change is watchfiles.Change.added and os.path.isdir(name)]
        if any(
            not os.path.islink(n) if has_links else os.path.islink(n) or _survey(n, stop)[1] for n in added
        ):
            return


def _survey(root: str, stop: threading.Event) -> tuple[list[str], bool]:
    """The directories, and whether there is a link to one."""
    directories, has_links = [], False
    for directory, children, _ in os.walk(root):
        if stop.is_set():
            break
        if printable(directory) == directory:  # watchfiles takes UTF-8 only; scans see to the rest
            directories.append(directory)
        children[:] = [name for name in children if not names.is_marker(os.fsencode(name))]
        has_links = has_links or any(os.path.islink(os.path.join(directory, name)) for name in children)
    return directories or [root], has_links
