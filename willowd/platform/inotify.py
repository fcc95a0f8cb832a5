"""Watching a tree on Linux, with one inotify watch for each directory."""

import errno
import os
import re
import select
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from inotify_simple import flags

from store.index.problems import describe
from willowd.platform import shared_inotify, shell

assert sys.platform == "linux"

# The flags are plain numbers here, because they are tested for every event.
_ARRIVED = int(flags.CREATE | flags.MOVED_TO)
_MOVED_AWAY = int(flags.MOVED_FROM)
_ATTRIBUTES = int(flags.ATTRIB)
_IS_DIRECTORY = int(flags.ISDIR)
_WATCH_ENDED = int(flags.IGNORED)
_EVENTS_LOST = int(flags.Q_OVERFLOW | flags.UNMOUNT)
_MASK = (
    _ARRIVED
    | _MOVED_AWAY
    | _ATTRIBUTES
    | int(flags.DELETE | flags.MODIFY | flags.CLOSE_WRITE | flags.ONLYDIR | flags.EXCL_UNLINK)
)
# The system takes paths that are shorter than this.
_PATH_MAX = 4096
_MOUNTS = "/proc/self/mountinfo"


class Untrusted(Exception):
    """Events were lost, or a file system came or went, so the tree must be watched anew."""


class Inotify:
    """Owns the watches of one tree, and is used by one thread.

    Paths count from the root, and those of directories end in a slash. No directory is kept open, since that
    would keep a drive from being unmounted.
    """

    def __init__(self, root: bytes, stop: threading.Event, is_skipped: Callable[[bytes], bool]) -> None:
        """Names for which `is_skipped` is true are neither watched nor reported."""
        self._is_skipped = is_skipped
        self._root = os.path.join(os.path.realpath(root), b"")
        self._stop = stop
        self._watched: dict[int, bytes] = {}
        # These directories may not be read, which scans report. They are tried again when permissions change.
        self._forbidden: set[bytes] = set()
        # Each of these is unwatched with all that is below it, for the reason given.
        self._unwatched: dict[bytes, str] = {}
        self._mount_changes = select.poll()
        with ExitStack() as stack:
            self._subscription = stack.enter_context(subscribe())
            with suppress(FileNotFoundError):  # Without /proc, only scans notice a mount.
                self._mount_changes.register(stack.enter_context(open(_MOUNTS, "rb")), select.POLLPRI)
            self._mounts = self._read_mounts()
            self._add([b""])
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def trouble(self) -> str | None:
        """Returns the reason why part of the tree is not watched, or None."""
        return next(iter(self._unwatched.values()), None)

    def retry(self) -> None:
        """Tries again to watch what could not be watched."""
        unwatched, self._unwatched = self._unwatched, {}
        self._add(unwatched)

    def read(self, milliseconds: int) -> set[bytes]:
        """Waits up to this long for events, and returns the changed paths.

        New directories are watched first.
        """
        events = self._subscription.read(milliseconds / 1000)
        if self._mount_changes.poll(0) and self._read_mounts() != self._mounts:
            raise Untrusted
        changed, arrived, moved = set(), set(), set()
        for watch, mask, _, text in events:
            if mask & _EVENTS_LOST:
                raise Untrusted
            directory, name = self._watched.get(watch), os.fsencode(text)
            if mask & _WATCH_ENDED:
                self._watched.pop(watch, None)
            elif directory is not None and name and not self._is_skipped(name):
                path = directory + name
                changed.add(path)
                if mask & _IS_DIRECTORY:
                    path += b"/"
                    if mask & _ARRIVED:
                        arrived.add(path)
                    elif mask & _MOVED_AWAY:
                        moved.add(path)
                    elif mask & _ATTRIBUTES:
                        arrived.update(other for other in self._forbidden if other.startswith(path))
        if moved:
            self._remove(tuple(moved))
        self._add(arrived)
        return changed

    def _add(self, directories: Iterable[bytes]) -> None:
        """Watches these directories and all below them, and notes those that cannot be watched."""
        pending = list(directories)
        while pending and not self._stop.is_set():
            directory = pending.pop()
            self._forbidden.discard(directory)
            try:
                pending += self._watch_and_list(directory)
            except PermissionError:
                self._forbidden.add(directory)
            except OSError as error:
                if error.errno == errno.ENOSPC:
                    self._unwatched |= dict.fromkeys([directory, *pending], _limit_text("watches"))
                    return
                # A directory that has gone or has been replaced makes an event in its parent.
                if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                    self._unwatched[directory] = describe(error)

    def _watch_and_list(self, directory: bytes) -> list[bytes]:
        """Watches a directory and then returns its subdirectories. In that order, no new one is missed."""
        path = self._root + directory
        descriptor = _open_directory(path)
        try:
            watch = self._subscription.add_watch(
                path if len(path) < _PATH_MAX else f"/proc/self/fd/{descriptor}", _MASK
            )
            known = self._watched.get(watch, directory)
            if known != directory and self._leads_to(known, descriptor):
                raise OSError("a directory in it is mounted in two places")
            self._watched[watch] = directory
            with os.scandir(descriptor) as entries:
                found = [os.fsencode(entry.name) for entry in entries if entry.is_dir(follow_symlinks=False)]
        finally:
            os.close(descriptor)
        return [directory + name + b"/" for name in found if not self._is_skipped(name)]

    def _leads_to(self, directory: bytes, descriptor: int) -> bool:
        with suppress(OSError):
            return os.path.samestat(os.lstat(self._root + directory[:-1]), os.fstat(descriptor))
        return False

    def _remove(self, moved: tuple[bytes, ...]) -> None:
        """Ends the watches at and below directories that have moved, perhaps out of the tree."""
        for watch in [watch for watch, directory in self._watched.items() if directory.startswith(moved)]:
            del self._watched[watch]
            self._subscription.remove_watch(watch)

    def _read_mounts(self) -> set[bytes]:
        """Returns the system's line for each mount at, below or above the root."""
        found = set()
        with suppress(FileNotFoundError), open(_MOUNTS, "rb") as lines:
            for line in lines:
                # The fifth field is the mount point, with blanks and backslashes written in octal.
                point = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), line.split(b" ")[4])
                point = os.path.join(point, b"")
                if point.startswith(self._root) or self._root.startswith(point):
                    found.add(line)
        return found


def subscribe() -> shared_inotify.Subscription:
    """Returns a share of this process's instance. Raises `OSError`, naming the limit, if it can have none."""
    try:
        return shared_inotify.Subscription()
    except OSError as error:
        if error.errno != errno.EMFILE:
            raise
        raise OSError(_limit_text("instances")) from None


def _open_directory(path: bytes) -> int:
    """Opens a path of any length that ends in a slash, and follows no link at its end."""
    descriptor = None
    while path:
        end = path.rindex(b"/", 0, _PATH_MAX)
        parent = descriptor
        try:
            descriptor = os.open(
                path[:end] or b"/", os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent
            )
        finally:
            if parent is not None:
                os.close(parent)
        path = path[end + 1 :]
    assert descriptor is not None
    return descriptor


def _limit_text(what: str) -> str:
    """Returns the message for a used-up limit on watches or instances.

    A user namespace can have a lower limit of its own, and the message then names that one.
    """
    limits = {}
    for setting in (f"fs.inotify.max_user_{what}", f"user.max_inotify_{what}"):
        with suppress(OSError, ValueError):
            limits[setting] = int(Path("/proc/sys", *setting.split(".")).read_text())
    general = f"fs.inotify.max_user_{what}"
    setting = min(limits, key=limits.__getitem__, default=general)
    limit = f"{limits[setting]:,} " if limits else ""
    raised = max(4 * limits.get(setting, 0), 524288 if what == "watches" else 1024)
    message = (
        f"this user's limit of {limit}inotify {what} is used up; "
        f"raise it with {shell.program('sudo', 'sysctl', f'{setting}={raised}')}"
    )
    if setting != general:
        message += f", and {general} outside this container if need be"
    return message
