"""The command `restore`."""

import errno
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from capabilities.paths import Path, is_prefix
from store.blobs.room import NoRoom
from store.index.files import State
from willowd.commands import exporting, old_content, questions
from willowd.commands.drafts import Drafts
from willowd.commands.old_content import OldContent
from willowd.commands.restore_choice import Choice, Chooser
from willowd.commands.targets import find_target, left_out, problems_at, refresh
from willowd.commands.timeline import OldVersion, Timeline
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.moments import parse_moment
from willowd.formats.text import count_text, target_text
from willowd.platform.shell import command
from willowd.reports.done import Done
from willowd.reports.history import RestorePreview

# A message names this many of the files that were not restored.
_MAX_NAMED = 5


def restore(
    device: LocalDevice, target: str, version: int | None, at: str | None = None, to: str | None = None
) -> Done:
    return Restoration(device, target, version, at, to).run()


def preview(device: LocalDevice, target: str) -> RestorePreview:
    space, prefix = find_target(device, target)
    writes = [write.area for write in device.store.access_store.writes(space.grants)]
    writable = [space.clear_path(area.path) for area in writes if not area.has_ended(device.clock())]
    may_write = any(at is not None and (is_prefix(at, prefix) or is_prefix(prefix, at)) for at in writable)
    return RestorePreview(is_read_only=not may_write)


class Restoration:
    """One run of `restore`, for one thread. It takes the engine's lock, but not while it waits for peers."""

    def __init__(
        self, device: LocalDevice, target: str, version: int | None, at: str | None, to: str | None
    ) -> None:
        if version is not None and at is not None:
            raise UserError("--version and --at each say what to bring back; give only one of them")
        self._device = device
        self._target = target
        self._version = version
        self._moment = None if at is None else parse_moment(at, device.clock())
        self._to = to
        self._space, self._prefix = find_target(device, target)
        timeline = Timeline(device.store, self._space.namespace)
        self._chooser = Chooser(timeline, target, self._prefix, is_copy=to is not None)

    def needs_peers(self) -> bool:
        """Returns True if `run` would ask peers for anything."""
        with self._device.engine.lock(), OldContent(self._device, self._space) as content:
            refresh(self._device, self._space, self._prefix)
            if self._held_deletions():
                return True
            return any(content.may_ask_for(old.path) for old in _lacking(self._choose(), content))

    def run(self) -> Done:
        device, space = self._device, self._space
        with OldContent(device, space) as content:
            with device.engine.lock():
                refresh(device, space, self._prefix)
                if held := self._held_deletions():
                    questions.confirm(device, self._target, undo=True, about="deletions")
                elif not (lacking := _lacking(choice := self._choose(), content)):
                    return self._write(choice, content)
            if held:
                done = self._await_files(held)
                return done if self._moment is None and self._version is None else self.run()
            content.fetch((old.path, old.version.content) for old in lacking)
            with device.engine.lock():
                refresh(device, space, self._prefix)
                return self._write_what_came(self._choose(), content)

    def _choose(self, *, only_kept: bool = False) -> Choice:
        if self._moment is not None:
            choice = self._chooser.at(self._moment)
        elif self._version is not None:
            choice = self._chooser.with_version(self._version)
        else:
            choice = self._chooser.latest(only_kept=only_kept)
        if self._to is not None:
            files = [self._inside(old) for old in choice.versions if not old.version.is_directory]
            exporting.check_destination(self._to, files)
            return choice
        paths = {old.path: old.version.is_directory for old in choice.versions}
        hidden = left_out(self._device, self._space, paths)
        if paths and hidden >= paths.keys():
            raise UserError(
                f"{self._target} is left out here; take it out of .willowignore, add it with "
                f"{command('only')}, or restore it elsewhere with --to DIR"
            )
        return Choice(
            [old for old in choice.versions if old.path not in hidden], choice.later, choice.blocked
        )

    def _write_what_came(self, choice: Choice, content: OldContent) -> Done:
        """Writes the versions whose content is at hand. Raises `UserError` if there are others."""
        if not (lacking := _lacking(choice, content)):
            return self._write(choice, content)
        paths = [old.path for old in lacking]
        reason = (
            f"this device does not keep that version of {self._names(paths)}, and {content.why_not(paths[0])}"
        )
        missing = set(paths)
        rest = [old for old in choice.versions if old.path not in missing]
        if any(not old.version.is_directory for old in rest):
            done = self._write(Choice(rest), content)
            raise UserError(f"{done.hints[0]}, but not {len(paths):,} more: {reason}")
        older = None
        if self._moment is None and self._version is None:
            with suppress(UserError):
                older = self._choose(only_kept=True)
        if older is None:
            raise UserError(f"nothing was restored: {reason}")
        warning = f"the latest earlier version is out of reach, so an older one is restored: {reason}"
        return Done(hints=[warning, *self._write(older, content).hints])

    def _write(self, choice: Choice, content: OldContent) -> Done:
        files = count_text(sum(not old.version.is_directory for old in choice.versions), "file")
        with self._device.store.history.pinning([old.kept for old in choice.versions if old.kept]):
            if self._to is not None:
                self._export(self._to, choice.versions, content)
                return Done(hints=[f"restored {files} into {self._to}"])
            self._publish(choice.versions, content)
        hints = [
            f"restored {files}" if choice.versions or choice.blocked else "nothing has changed since then"
        ]
        if choice.later:
            hints.append(f"kept {count_text(choice.later, 'file')} that did not exist then")
        if choice.blocked:
            hints.append(
                f"passed over {self._names(choice.blocked)}, where a file and a directory have changed "
                "places; restore with --to DIR to get everything"
            )
        return Done(hints=[*hints, *problems_at(self._device, self._space, self._prefix)])

    def _publish(self, versions: Sequence[OldVersion], content: OldContent) -> None:
        with Drafts(self._device, self._space) as drafts:
            self._make_room(versions)
            for old in versions:
                drafts.add(old.path, old.version.meta, content.read(old.path, old.version.content))
            drafts.publish()

    def _export(self, directory: str, versions: Sequence[OldVersion], content: OldContent) -> None:
        """Writes what it can into a directory. Raises `UserError` afterwards if it could not write it all."""
        failures: dict[Path, str] = {}
        for old in versions:
            if not (path := self._inside(old)):
                continue
            if reason := exporting.refusal(path):
                failures[old.path] = reason
                continue
            try:
                exporting.write(
                    directory, path, old.version.meta, content.read(old.path, old.version.content)
                )
            except OSError as error:
                failures[old.path] = error.strerror or str(error)
                if error.errno == errno.ENOSPC:
                    raise
        if failures:
            written = sum(not old.version.is_directory and old.path not in failures for old in versions)
            raise UserError(
                f"restored {count_text(written, 'file')} into {directory}, but not "
                f"{self._names(list(failures))}: {next(iter(failures.values()))}; try another directory, or "
                "restore without --to"
            )

    def _inside(self, old: OldVersion) -> Path:
        """Returns a version's path below `--to`. A file keeps its name, and a directory its contents."""
        inside = old.path[len(self._prefix) :]
        return inside if inside or old.version.is_directory else old.path[-1:]

    def _make_room(self, versions: Sequence[OldVersion]) -> None:
        store = self._device.store
        needs: Counter[bytes] = Counter()
        for old in versions:
            size = store.history.room_to_restore(old.kept) if old.kept else old.version.content.size
            needs[store.copies.spool(self._space.folder_for(old.path))] += size
        for spool, size in needs.items():
            try:
                store.room.make(spool, size)
            except NoRoom as error:
                raise UserError(f"nothing was restored. {error.strerror}") from None
            except FileNotFoundError:  # The folder is away, which writing the drafts reports.
                pass

    def _held_deletions(self) -> list[Path]:
        """Returns the paths whose deletion waits for the user's answer. Restoring them is that answer."""
        if self._to is not None:
            return []
        files = self._device.store.files
        held = (path for folder in self._space.folders for path in files.in_state(folder, State.HELD))
        return [path for path in held if is_prefix(self._prefix, path)]

    def _await_files(self, paths: list[Path]) -> Done:
        """Waits while a daemon syncs these files back. Raises `UserError` if that stalls."""
        store, changed = self._device.store, threading.Event()
        deadline = time.monotonic() + (old_content.FIRST_PEER_SECONDS if self._device.listening else 0)
        waiting, revision = list(paths), store.index.revision
        with store.index.changed.subscribe(changed.set):
            while True:
                changed.clear()
                while waiting and self._is_back(waiting[-1]):
                    waiting.pop()
                if not waiting:
                    return Done(
                        hints=[f"undid the deletion in {self._target}, which no other device has had"]
                    )
                if store.index.revision != revision and store.recalls.sources:
                    revision, deadline = store.index.revision, time.monotonic() + old_content.STALL_SECONDS
                if time.monotonic() >= deadline:
                    raise UserError(
                        f"undid the deletion in {self._target}, but the files have not all come back yet; "
                        f"they will when a device that has them connects, as after {command('sync')}"
                    )
                changed.wait(old_content.CANCEL_SECONDS)
                self._device.engine.check_cancelled()

    def _is_back(self, path: Path) -> bool:
        folder = self._space.folder_for(path)
        is_placed = folder is None or self._device.store.files.get(folder, path) is not None
        return is_placed or self._chooser.timeline.catalogue.at(path).winner is None

    def _names(self, paths: Sequence[Path]) -> str:
        named = ", ".join(target_text(self._space.name, path) for path in paths[:_MAX_NAMED])
        return named if len(paths) <= _MAX_NAMED else f"{named} and {len(paths) - _MAX_NAMED:,} others"


def _lacking(choice: Choice, content: OldContent) -> list[OldVersion]:
    return [old for old in choice.versions if not (old.kept or content.has(old.path, old.version.content))]
