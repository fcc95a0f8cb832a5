"""Shares out free disk space among the writers to the spools, above a floor that stays free."""

import errno
import os
import threading
from collections.abc import Container

from msgspec import Struct

from capabilities.paths import Path
from store.blobs.expendable import Expendable
from store.fs import disks

_MIB = 2**20

# While a disk has this much to spare, a download looks at it again only after `_UNCHECKED` bytes.
_PLENTY = 256 * _MIB
_UNCHECKED = 4 * _MIB

# A disk that is out of inodes gives up at most this much for one write, which is room for a batch of files.
_FOR_INODES = 4 * _MIB

NO_SPACE = os.strerror(errno.ENOSPC)

Waiter = tuple[bytes, Path]
"""The namespace and path of a file that is to be tried again once there is room for it."""


class NoRoom(OSError):
    """Something does not fit above the floor, even if all expendable data is deleted."""

    def __init__(self, needed: int, lacking: int, remark: str = "") -> None:
        # Whole mebibytes keep the message the same from one try to the next.
        super().__init__(
            errno.ENOSPC,
            f"{NO_SPACE}: it needs {-(-needed // _MIB):,} MiB{remark}; free {-(-lacking // _MIB):,} MiB on "
            "this disk, or keep less free with 'willowd config set min_free_space SIZE'",
        )
        self.needed = needed
        self.lacking = lacking


class Reservation(Struct, eq=False):
    """The room that one download is still counting on."""

    spool: bytes
    device: int = -1
    remaining: int = 0
    unchecked: int = 0  # This many bytes may be written before the disk is measured again.


class Room:
    """Owns the reservations and the list of files that wait for room. Any thread may call it.

    Its own lock is taken before the index's, so never call it inside a transaction.
    """

    def __init__(self, expendable: Expendable) -> None:
        self.expendable = expendable
        self.floor: int | None = None  # None stands for the default.
        self._lock = threading.RLock()
        self._reservations: set[Reservation] = set()
        self._waiting: dict[Waiter, tuple[bytes, int]] = {}

    @property
    def has_waiters(self) -> bool:
        return bool(self._waiting)

    def make(self, spool: bytes, size: int, waiter: Waiter | None = None) -> None:
        """Makes room for `size` bytes that are about to be written to a spool, or raises `NoRoom`.

        Caches and history on that disk are deleted, but only if that frees enough.
        """
        with self._lock:
            disk = self.check(spool, size, waiter)
            if (lacking := size - self._spare(disk)) > 0:
                self.expendable.free(disk.device, lacking)
                self.check(spool, size, waiter)
            elif disk.files <= 0:
                self.expendable.free(disk.device, min(size, _FOR_INODES))

    def check(self, spool: bytes, size: int, waiter: Waiter | None = None) -> disks.Disk:
        """Returns the disk if `make` could succeed. Otherwise it lists any waiter and raises `NoRoom`."""
        with self._lock:
            disk = disks.measure(spool)
            lacking = size - self._unreserved(disk)
            if lacking > 0:
                lacking -= self.expendable.size(disk.device)
            if lacking > 0:
                if waiter is not None:
                    self.wait(waiter, spool, size)
                raise NoRoom(size, lacking)
            return disk

    def is_free(self, spool: bytes, size: int, files: int = 1) -> bool:
        """Returns True if `size` bytes in this many files fit without deleting anything."""
        with self._lock:
            disk = disks.measure(spool)
            return size <= self._unreserved(disk) and files <= disk.files

    def is_far_below_floor(self, directory: bytes) -> bool:
        """Returns True if less than half of the floor is free. It takes no lock."""
        disk = disks.measure(directory)
        return disk.total > 0 and disk.free < disks.floor_of(disk, self.floor) // 2

    def obtainable(self, spool: bytes) -> int:
        """Returns the most bytes that `make` could make room for, which may be negative."""
        with self._lock:
            disk = disks.measure(spool)
            return self._unreserved(disk) + self.expendable.size(disk.device)

    def reserve(self, spool: bytes, size: int) -> Reservation:
        """Sets room aside, or raises `NoRoom`. Nothing is deleted until the bytes arrive."""
        with self._lock:
            reservation = Reservation(spool, self.check(spool, size).device, size)
            self._reservations.add(reservation)
            return reservation

    def use(self, reservation: Reservation, size: int) -> None:
        """Makes room for the next bytes of a download, or raises `NoRoom`."""
        with self._lock:
            if size > reservation.unchecked:
                disk = disks.measure(reservation.spool)
                if (lacking := size - self._spare(disk)) > 0:
                    # Another program may have used the room, and then dropping history would not help.
                    needed = max(size, reservation.remaining)
                    if (short := needed - self._spare(disk) - self.expendable.size(disk.device)) > 0:
                        raise NoRoom(needed, short)
                    self.expendable.free(disk.device, lacking)
                    if (short := size - self._spare(disks.measure(reservation.spool))) > 0:
                        raise NoRoom(needed, short + needed - size)
                reservation.unchecked = _UNCHECKED if self._spare(disk) > _PLENTY else 0
            reservation.unchecked -= size
            reservation.remaining = max(0, reservation.remaining - size)

    def release(self, reservation: Reservation) -> None:
        with self._lock:
            self._reservations.discard(reservation)

    def wait(self, waiter: Waiter, spool: bytes, size: int) -> None:
        """Notes that a file is to be tried again once `size` bytes can be had."""
        with self._lock:
            self._waiting[waiter] = spool, size

    def take_ready(self) -> list[Waiter]:
        """Returns the waiting files that now fit together, smallest first, and takes them off the list."""
        with self._lock:
            left: dict[bytes, int] = {}
            ready = []
            for waiter, (spool, size) in sorted(self._waiting.items(), key=lambda item: item[1]):
                if spool not in left:
                    try:
                        left[spool] = self.obtainable(spool)
                    except OSError:  # The spool's folder is out of reach.
                        left[spool] = -1
                if size <= left[spool]:
                    left[spool] -= size
                    ready.append(waiter)
                    del self._waiting[waiter]
            return ready

    def keep_waiting(self, waiters: Container[Waiter]) -> None:
        """Forgets every waiting file but these."""
        with self._lock:
            self._waiting = {waiter: need for waiter, need in self._waiting.items() if waiter in waiters}

    def _spare(self, disk: disks.Disk) -> int:
        """Returns the free bytes above the floor, without regard to reservations."""
        return disks.spare(disk, self.floor)

    def _unreserved(self, disk: disks.Disk) -> int:
        return self._spare(disk) - sum(r.remaining for r in self._reservations if r.device == disk.device)
