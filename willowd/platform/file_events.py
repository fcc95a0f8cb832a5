"""The system's reports of changed files. `batches` yields them until it is stopped or cannot be trusted."""

import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress

from msgspec import Struct

from store.fs.places import real_path

# Events are passed on once none has come for a step, and at the latest after the longest wait.
_STEP_MS = 25
_LONGEST_WAIT_MS = 100
# The watcher checks this often that it still watches the folder, and not a drive that has gone.
_CHECK_MS = 1000
# Directories that could not be watched are tried again this often, since a limit may have been raised.
_RETRY_SECONDS = 3
# After this many events at once the system's queue may have overflowed, which watchfiles does not report.
_FLOOD = 1000

NameFilter = Callable[[bytes], bool]


class Batch(Struct, frozen=True):
    """Changes that the system has reported, with paths relative to the folder.

    One comes about every second.
    """

    changed: Iterable[bytes]
    may_have_lost: bool = False
    trouble: str | None = None


def from_watchfiles(
    directory: bytes, stop: threading.Event, is_skipped: NameFilter
) -> Generator[Batch, None, None]:
    """Yields batches on macOS and Windows, where one watch covers a whole tree and nothing is skipped."""
    import watchfiles  # Linux does without it.

    # macOS reports each path as the disk spells it.
    root = real_path(directory)
    prefix = os.path.join(root, "")
    for batch in watchfiles.watch(
        root,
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
        yield Batch(changed - {b""}, may_have_lost=len(batch) >= _FLOOD)


if sys.platform == "linux":
    from willowd.platform.inotify import Inotify, Untrusted, subscribe

    def obstacle() -> str | None:
        """Returns the reason why this process can watch nothing at all, or None."""
        try:
            with subscribe():
                return None
        except OSError as error:
            return str(error)

    def batches(
        directory: bytes, stop: threading.Event, is_skipped: NameFilter
    ) -> Generator[Batch, None, None]:
        """Yields batches from inotify, since watchfiles is silent when it fails to watch a new directory."""
        with suppress(Untrusted), Inotify(directory, stop, is_skipped) as inotify:
            changed: set[bytes] = set()
            retried = time.monotonic()
            while not stop.is_set():
                yield Batch(changed, trouble=inotify.trouble)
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
    batches = from_watchfiles

    def obstacle() -> str | None:
        """Returns None, since these systems do not limit the number of watchers."""
        return None
