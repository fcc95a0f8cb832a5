"""The daemon's disk work: when to scan, to write files out, to release deletions and to sweep."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import trio

from capabilities.paths import Path
from capabilities.timestamps import SECOND
from store.state.spaces import Folder
from willowd.device import LocalDevice
from willowd.engine import history_cleaner
from willowd.errors import FAILURES, IndexDamaged, explain
from willowd.folders.read_ahead import REST_SECONDS
from willowd.folders.rollback import is_being_copied
from willowd.folders.unfinished import POLL_SECONDS
from willowd.net.notifier import Notifier

log = logging.getLogger("willowd")

# The pause between full scans is at least the first number in seconds, and at least the second number times
# the length of the last scan.
WATCHED_PAUSE = (30.0, 300)
UNWATCHED_PAUSE = (1.0, 10)
# Deletions wait until none has been seen for a moment: an editor may put the file back, a peer can fill a
# renamed file from the old one, and a mass deletion is judged whole.
_QUIET_SECONDS = 0.5
_LONGEST_HOLD_SECONDS = 30
# A restore may come to the marker last. While one seems to be under way, both times are longer.
_RESTORE_QUIET_SECONDS = 5
_LONGEST_RESTORE_SECONDS = 600
_SWEEP_SECONDS = 600
# The index is tidied once it has been unchanged for this long, or has gained this many entries.
_TIDY_SECONDS = 1
_TIDY_ENTRIES = 20_000
_SETTINGS_SECONDS = 2
# An editor may empty or remove the settings file as it saves, and the defaults use the whole network.
_SAVING_SECONDS = 0.25
_RETRY_SECONDS = 5
_LONGEST_WATCH_PAUSE = 60


@dataclass
class _Watch:
    """Owns one folder's pending changes and the state of its watcher. It belongs to trio's thread."""

    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    changed: set[Path] = field(default_factory=set)
    # These large files are being read ahead, and are then scanned again. A value is True while its file is
    # not being written to, as after a rename.
    reading: dict[Path, bool] = field(default_factory=dict)
    # As far as is known, the watcher has reported every change since the last full scan.
    is_trusted: bool = False
    is_running: bool = False  # The watcher runs, and covers the whole folder.
    is_scan_due: bool = False
    trouble: str | None = None
    scanned_at: float = field(default_factory=trio.current_time)
    scan_seconds: float = 0.0
    hinted_at: float = -math.inf
    copied_at: float = -math.inf  # This is the last hint that may have come from a restore.

    @property
    def next_scan(self) -> float:
        if self.is_scan_due:
            return -math.inf
        seconds, factor = WATCHED_PAUSE if self.is_trusted else UNWATCHED_PAUSE
        return self.scanned_at + max(seconds, factor * self.scan_seconds)

    def note_trouble(self, folder: Folder, cause: str | None) -> None:
        directory = folder.directory.decode(errors="replace")
        message = f"{directory} cannot be watched in full, so it is scanned often, which is slower: {cause}"
        self.trouble = _report(self.trouble, message) if cause else None


class Scheduler:
    """Owns the timers and folder watchers that decide when the engine works.

    Use it from trio's thread only. It calls the engine in worker threads.
    """

    def __init__(self, device: LocalDevice, on_settings: Callable[[], None], *, watch: bool) -> None:
        self._on_settings = on_settings
        self._device = device
        self._watches_wanted = watch
        self._notifier = Notifier()
        self._reader = trio.CapacityLimiter(1)
        self._watches: dict[Folder, _Watch] = {}
        self._first_missing = self._last_missing = math.inf
        self._next_sweep = self._polled_at = -math.inf
        self._tidy_at = math.inf
        self._revision = self._added_when_tidied = 0
        self._settings_stat: object = None
        self._trouble: str | None = None
        self._settings_trouble: str | None = None

    @property
    def troubles(self) -> list[str]:
        watching = (watch.trouble for watch in self._watches.values())
        return list(filter(None, (self._trouble, self._settings_trouble, *watching)))

    def wake(self) -> None:
        self._notifier.notify()

    def rescan(self) -> None:
        """Has every folder scanned in full now. That also replaces a scan's time that included a sleep."""
        for watch in self._watches.values():
            watch.is_scan_due = True
        self.wake()

    def note_missing(self) -> None:
        """Notes that a scan has found files missing, which restarts the wait before deletions go out."""
        self._last_missing = trio.current_time()
        self._first_missing = min(self._first_missing, self._last_missing)
        self.wake()

    async def run(self) -> None:
        """Does disk work as it falls due, until cancelled. Raises `IndexDamaged` for a damaged index."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_settings)
            while not self._device.store.index.damaged:
                notified = self._notifier.next_event
                self._follow_folders(nursery)
                try:
                    has_more = await self._round(nursery)
                except FAILURES as error:
                    self._trouble = _report(self._trouble, explain(error))
                    self._distrust()
                    await trio.sleep(0 if self._device.store.index.damaged else _RETRY_SECONDS)
                    continue
                self._trouble = None
                if not has_more:
                    with trio.move_on_at(self._next_work_at):
                        await notified.wait()
            raise IndexDamaged

    @property
    def _next_work_at(self) -> float:
        is_scanning = self._device.engine.is_scanning
        scans = (watch.next_scan for folder, watch in self._watches.items() if not is_scanning(folder))
        release_at = self._release_at
        if self._expects_more_missing():
            release_at = max(release_at, trio.current_time() + _QUIET_SECONDS)
        others = self._next_sweep, self._tidy_at, self._expiry_at, self._poll_at, self._room_at
        return min(release_at, *others, *scans)

    @property
    def _release_at(self) -> float:
        """Returns when the waiting deletions are to be released, or infinity if there are none."""
        usual = min(self._last_missing + _QUIET_SECONDS, self._first_missing + _LONGEST_HOLD_SECONDS)
        copied_at = max((watch.copied_at for watch in self._watches.values()), default=-math.inf)
        restored_at = min(copied_at + _RESTORE_QUIET_SECONDS, self._first_missing + _LONGEST_RESTORE_SECONDS)
        return max(usual, restored_at)

    @property
    def _poll_at(self) -> float:
        return math.inf if self._device.engine.unfinished.is_empty else self._polled_at + POLL_SECONDS

    @property
    def _room_at(self) -> float:
        is_waiting = self._device.engine.history_cleaner.is_waiting
        return trio.current_time() + history_cleaner.POLL_SECONDS if is_waiting else math.inf

    @property
    def _expiry_at(self) -> float:
        end = self._device.grant_manager.next_expiry
        return math.inf if end is None else trio.current_time() + (end - self._device.clock()) / SECOND

    async def _round(self, nursery: trio.Nursery) -> bool:
        """Does one batch of each kind of work, and returns True if there may be more.

        Taking turns keeps a bulk transfer from holding up an edit made here.
        """
        device, in_thread = self._device, trio.to_thread.run_sync
        if (file_stat := device.home.settings_stat()) != self._settings_stat:
            if self._settings_stat is not None:
                await trio.sleep(_SAVING_SECONDS)
            if device.home.settings_stat() == file_stat:
                self._settings_stat = file_stat
                await in_thread(self._reload_settings)
                self._on_settings()
        if trio.current_time() >= self._poll_at:
            self._polled_at = trio.current_time()
            for folder, paths in (await in_thread(device.engine.poll_unfinished)).items():
                if folder in self._watches:
                    self._watches[folder].changed |= paths
        for folder, watch in list(self._watches.items()):
            await self._scan(nursery, folder, watch)
            if self._first_missing < math.inf and await in_thread(device.store.files.has_gone_back, folder):
                watch.copied_at = watch.hinted_at
        if trio.current_time() >= self._release_at and not self._expects_more_missing():
            self._first_missing = self._last_missing = math.inf
            for folder in list(self._watches):
                await in_thread(device.engine.release_deletions, folder)
        has_more = await in_thread(partial(device.engine.work_one_batch, with_scans=False))
        has_more |= any(self._has_step_due(folder, watch) for folder, watch in self._watches.items())
        await self._tidy_index()
        if trio.current_time() >= self._next_sweep and not has_more:
            await in_thread(device.engine.sweep)
            self._next_sweep = trio.current_time() + _SWEEP_SECONDS
        return has_more

    async def _scan(self, nursery: trio.Nursery, folder: Folder, watch: _Watch) -> None:
        """Does a step of a folder's full scan if one is due, and scans the paths that have changed."""
        engine, unread = self._device.engine, set[Path]()
        if self._has_step_due(folder, watch):
            began = trio.current_time()
            if not engine.is_scanning(folder):
                watch.is_trusted, watch.is_scan_due, watch.scan_seconds = watch.is_running, False, 0.0
            unread |= (await trio.to_thread.run_sync(engine.scan_step, folder)).left_unread
            watch.scanned_at = trio.current_time()
            watch.scan_seconds += watch.scanned_at - began
        changed, watch.changed = watch.changed, set()
        if changed:
            unread |= (
                await trio.to_thread.run_sync(partial(engine.scan, folder, changed, quick=True))
            ).left_unread
        for path in sorted(unread - watch.reading.keys()):
            watch.reading[path] = True
            nursery.start_soon(self._read_ahead, folder, watch, path)

    def _has_step_due(self, folder: Folder, watch: _Watch) -> bool:
        engine = self._device.engine
        if engine.is_scanning(folder):
            return not (engine.scan_awaits_reading(folder) and any(watch.reading.values()))
        return trio.current_time() >= watch.next_scan or self._device.store.phases.awaits_scan(folder)

    async def _tidy_index(self) -> None:
        """Brings the kept fingerprints up to date and empties the log, after a pause or many new entries."""
        store, now = self._device.store, trio.current_time()
        if (revision := store.index.revision) != self._revision:
            self._revision, self._tidy_at = revision, now + _TIDY_SECONDS
        is_quiet = now >= self._tidy_at
        if is_quiet or store.entries.added - self._added_when_tidied >= _TIDY_ENTRIES:
            self._added_when_tidied = store.entries.added
            await trio.to_thread.run_sync(partial(store.tidy, is_quiet=is_quiet))
        if is_quiet:
            self._revision, self._tidy_at = store.index.revision, math.inf

    async def _read_ahead(self, folder: Folder, watch: _Watch, path: Path) -> None:
        """Reads a large file once it is at rest, and then has it scanned again."""
        read = partial(self._device.engine.read_large, folder, path)
        while not await trio.to_thread.run_sync(read, limiter=self._reader, abandon_on_cancel=True):
            watch.reading[path] = False
            self.wake()
            await trio.sleep(REST_SECONDS)
        del watch.reading[path]
        watch.changed.add(path)
        self.wake()

    def _expects_more_missing(self) -> bool:
        """Returns True if deletions should wait for changes that have not been scanned yet."""
        if any(map(self._device.engine.is_scanning, self._watches)):
            return True
        overdue = trio.current_time() >= self._first_missing + _LONGEST_HOLD_SECONDS
        return not overdue and any(
            watch.changed or any(watch.reading.values()) for watch in self._watches.values()
        )

    async def _watch_settings(self) -> None:
        while True:
            await trio.sleep(_SETTINGS_SECONDS)
            if self._device.home.settings_stat() != self._settings_stat:
                self.wake()

    def _reload_settings(self) -> None:
        try:
            self._device.reload_settings()
            self._settings_trouble = None
        except FAILURES as error:
            self._settings_trouble = _report(
                self._settings_trouble, f"the earlier settings still hold: {explain(error)}"
            )

    def _distrust(self) -> None:
        """Makes every folder's next full scan come soon, because changes may have been lost."""
        for watch in self._watches.values():
            watch.is_trusted = False

    def _follow_folders(self, nursery: trio.Nursery) -> None:
        folders = self._device.store.spaces.folders()
        for folder in self._watches.keys() - folders:
            self._watches.pop(folder).scope.cancel()
        for folder in folders - self._watches.keys():
            # A `sync` covers only what was on disk when it began, so it needs no watcher.
            is_brief = not self._watches_wanted
            watch = self._watches[folder] = _Watch(is_trusted=is_brief, is_running=is_brief)
            if self._watches_wanted:
                nursery.start_soon(self._keep_watching, folder, watch)

    async def _keep_watching(self, folder: Folder, watch: _Watch) -> None:
        """Runs a folder's watcher, and restarts it when it ends.

        While it is down, frequent scans take over.
        """
        from willowd.folders import watcher  # Only a daemon that keeps running needs the watcher.

        pause = 1.0
        with watch.scope:
            while True:
                began = trio.current_time()
                try:
                    await watcher.watch(folder, partial(self._take_hint, folder, watch))
                    pause = 1.0
                except Exception as error:  # noqa: BLE001 - watchfiles documents no narrower type.
                    lasted = trio.current_time() - began > _LONGEST_WATCH_PAUSE
                    pause = 1.0 if lasted else min(2 * pause, _LONGEST_WATCH_PAUSE)
                    if pause > 2:
                        watch.note_trouble(folder, str(error))
                watch.is_running = watch.is_trusted = False
                self.wake()
                await trio.sleep(pause)

    def _take_hint(
        self, folder: Folder, watch: _Watch, paths: set[Path], incomplete: bool, trouble: str | None
    ) -> None:
        watch.is_running = trouble is None
        watch.note_trouble(folder, trouble)
        if incomplete:
            watch.is_trusted = False
        watch.changed |= paths
        if paths:
            watch.hinted_at = trio.current_time()
        if any(map(is_being_copied, paths)):
            watch.copied_at = watch.hinted_at
        self.wake()


def _report(last: str | None, message: str) -> str:
    """Logs a message unless it repeats the last one, and returns it."""
    if message != last:
        log.info("%s", message)
    return message
