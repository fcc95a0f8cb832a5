"""The command `restore`."""

import errno
import os
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from capabilities.meadowcap import Mode
from capabilities.paths import Path, is_prefix
from store.blobs.room import NoRoom
from store.index.files import State
from store.state.spaces import Folder
from willowd.commands import exporting, old_content, questions, refilling
from willowd.commands.drafts import Drafts
from willowd.commands.history_room import check_history_keeps
from willowd.commands.old_content import OldContent
from willowd.commands.restore_choice import Choice, Chooser, NothingKnown
from willowd.commands.targets import (
    find_space,
    find_target,
    left_out,
    problems_at,
    refresh,
    spaces_inside,
)
from willowd.commands.timeline import OldVersion, Timeline
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import marker, nesting
from willowd.formats.moments import exact_text, parse_moment
from willowd.formats.text import count_text, name_text, target_text
from willowd.platform.shell import command
from willowd.reports.done import Done
from willowd.reports.history import RestorePreview

# A message names this many of the files that were not restored.
_MAX_NAMED = 5


def restore(
    device: LocalDevice,
    target: str,
    version: int | None,
    at: str | None = None,
    to: str | None = None,
    refill_ok: bool = False,
) -> Done:
    return Restoration(device, target, version, at, to, refill_ok=refill_ok).run()


def preview(device: LocalDevice, target: str) -> RestorePreview:
    space, prefix = find_target(device, target)
    writes = [write.area for write in device.store.access_store.writes(space.grants)]
    writable = [space.clear_path(area.path) for area in writes if not area.has_ended(device.clock())]
    may_write = any(at is not None and (is_prefix(at, prefix) or is_prefix(prefix, at)) for at in writable)
    return RestorePreview(is_read_only=not may_write)


class Restoration:
    """One run of `restore`, for one thread. It takes the engine's lock, but not while it waits for peers."""

    def __init__(
        self,
        device: LocalDevice,
        target: str,
        version: int | None,
        at: str | None,
        to: str | None,
        seen_up_to: int | None = None,
        *,
        refill_ok: bool = False,
    ) -> None:
        """`seen_up_to` is that of an earlier `Restoration` for the same command, if there was one."""
        if version is not None and at is not None:
            raise UserError("--version and --at each say what to bring back; give only one of them")
        self._device = device
        self._target = target
        self._version = version
        self._moment = None if at is None else parse_moment(at, device.clock())
        self._to = to
        self._refill_ok = refill_ok
        # The user has asked knowing the entries up to this number. What arrives later is not replaced.
        self.seen_up_to = seen_up_to
        self._space, self._prefix = find_target(device, target)
        timeline = Timeline(device.store, self._space.namespace)
        self._chooser = Chooser(timeline, target, self._prefix, is_copy=to is not None)

    def needs_peers(self) -> bool:
        """Returns True if `run` would ask peers for anything."""
        with self._device.engine.lock(), OldContent(self._device, self._space) as content:
            self._refresh()
            if self._held_deletions() or self._deleted_folders():
                return True
            if any(part.needs_peers() for part in self._inner_parts()):
                return True
            with suppress(NothingKnown):
                return any(content.may_ask_for(old.path) for old in _lacking(self._choose(), content))
            return False

    def run(self) -> Done:
        """Restores the place, and with a time also the other spaces whose folders lie in it."""
        with self._device.engine.lock():
            self._refresh()
            parts = self._inner_parts()
        if not parts:
            done = self._run_here()
            return Done(hints=done.hints + self._about_left_out(parts))
        hints: list[str] = []
        errors = []
        for part in (self, *parts):
            try:
                hints += (f"{part._target}: {hint}" for hint in part._run_here().hints)
            except UserError as error:
                hints.append(f"{part._target}: {error}")
                errors.append(error)
        if len(errors) > len(parts) or not all(isinstance(error, NothingKnown) for error in errors):
            raise UserError(". ".join(hints))
        return Done(hints=hints + self._about_left_out(parts))

    def _run_here(self) -> Done:
        device = self._device
        with OldContent(device, self._space) as content:
            with device.engine.lock():
                self._refresh()
                awaited: list[Path] | None
                if awaited := self._held_deletions():
                    questions.confirm(device, self._target, undo=True, about="deletions")
                elif deleted := self._deleted_folders():
                    awaited = [path for folder in deleted for path in refilling.refill(device, folder)]
                    self._space = find_space(device, self._space.name)
                elif not (lacking := _lacking(choice := self._choose(), content)):
                    return self._write(choice, content)
                else:
                    awaited = None
            if awaited is not None:
                done = self._await_files(awaited)
                return done if self._moment is None and self._version is None else self._run_here()
            content.fetch((old.path, old.version.content) for old in lacking)
            with device.engine.lock():
                self._refresh()
                return self._write_what_came(self._choose(), content)

    def _refresh(self) -> None:
        device = self._device
        refresh(device, self._space, self._prefix)
        for inner in spaces_inside(device, self._space, self._prefix) if self._moment is not None else ():
            refresh(device, inner, ())
        if self.seen_up_to is None:
            self.seen_up_to = device.store.entries.last_seq()

    def _inner_parts(self) -> list["Restoration"]:
        """Returns a restoration for each space of this device's own inside the place, if a time is given.

        Another owner's space goes back only into a copy.
        """
        parts = []
        for place in nesting.places_below(self._space, self._prefix) if self._moment is not None else ():
            inner, folder = nesting.occupant_of(self._device.store, place) or (None, None)
            if inner is None or folder is None or not marker.is_present(folder):
                continue
            if self._to is not None or inner.root.user == self._device.key.public:
                target, at = target_text(inner.name, folder.path), exact_text(self._moment or 0)
                to = self._to and os.path.join(self._to, *map(name_text, place.path[len(self._prefix) :]))
                parts.append(Restoration(self._device, target, None, at, to, self.seen_up_to))
        return parts

    def _about_left_out(self, parts: Sequence["Restoration"]) -> list[str]:
        covered = {part._space.name for part in parts}
        inside = spaces_inside(self._device, self._space, self._prefix)
        return [
            f"that leaves out {s.name}, which lies inside; restore it by its name"
            for s in inside
            if s.name not in covered
        ]

    def _deleted_folders(self) -> list[Folder]:
        """Returns the folders that are to be made anew. Raises `UserError` if one is missing otherwise."""
        deleted = [
            folder
            for folder in self._space.folders
            if (is_prefix(self._prefix, folder.path) or is_prefix(folder.path, self._prefix))
            and refilling.is_deleted(folder)
        ]
        for folder in deleted:
            if (self._moment, self._version, self._to) != (None, None, None) or len(folder.path) < len(
                self._prefix
            ):
                whole = command("restore", target_text(self._space.name, folder.path))
                raise UserError(
                    f"the folder {name_text(folder.directory)} is not there; put it back, or if it was "
                    f"deleted, first fetch it again with {whole}"
                )
            refilling.check(self._device, self._space, folder, is_agreed=self._refill_ok)
        return deleted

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
        shown = [old for old in choice.versions if old.path not in hidden]
        newer = {old.path for old in shown if self._has_changed_since(old.path)}
        doubtful = self._doubtful([old for old in shown if old.path not in newer])
        versions = [old for old in shown if old.path not in newer and old.path not in doubtful]
        return replace(choice, versions=versions, newer=sorted(newer), doubtful=sorted(doubtful))

    def _has_changed_since(self, path: Path) -> bool:
        shown = self._chooser.timeline.catalogue.at(path).winner
        return bool(shown and any(entry.seq > (self.seen_up_to or 0) for entry in shown.sources))

    def _doubtful(self, versions: list[OldVersion]) -> set[Path]:
        """Returns the paths of versions that must not be published unless the user names the file.

        These were never sent, or were written under a grant that has ended and lead to nothing that stands.
        """
        device, space, now = self._device, self._space, self._device.clock()
        access, may_write = device.store.access_store.access, device.publisher(space).capability_for
        known = device.grant_manager.known(space.namespace)
        writes = [c for c in known if c.mode is Mode.WRITE and access.is_live(c, now)]
        areas = [(c.receiver, path) for c in writes if (path := space.clear_path(c.area.path)) is not None]
        found = set()
        for old in versions:
            if old.path == self._prefix or old.version.is_directory or not may_write(old.path):
                continue
            standing = [dict(v.vector) for v in self._chooser.timeline.catalogue.at(old.path).versions]
            unseen = {
                key for key, count in old.version.vector if all(v.get(key, -1) < count for v in standing)
            }
            writers = {space.root.user, *(key for key, area in areas if is_prefix(area, old.path))}
            if not old.version.vector or not unseen <= writers:
                found.add(old.path)
        return found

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
            first, *others = self._write(replace(choice, versions=rest), content).hints
            message = f"{first}, but not {len(paths):,} more: {reason}"
            # Scripts rely on success once all that this device keeps has come back.
            if self._moment is None and self._to is None:
                return Done(hints=[message, *others])
            raise UserError(message)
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
        is_unchanged = not (choice.versions or choice.blocked or choice.newer or choice.doubtful)
        hints = ["nothing has changed since then" if is_unchanged else f"restored {files}"]
        if choice.newer:
            hints.append(
                f"kept {self._names(choice.newer)}, where a newer version has just arrived; look at that, "
                "and run this again if you still want the older one"
            )
        if choice.doubtful:
            hints.append(
                f"passed over {self._names(choice.doubtful)}: that version was never shared, or is by a "
                "device whose access has ended. To restore such a file, name it"
            )
        if choice.later:
            hints.append(f"kept {count_text(choice.later, 'file')} that did not exist then")
        if choice.blocked:
            hints.append(
                f"passed over {self._names(choice.blocked)}, where a file and a directory have changed "
                "places; restore with --to DIR to get everything"
            )
        return Done(hints=[*hints, *problems_at(self._device, self._space, self._prefix)])

    def _publish(self, versions: Sequence[OldVersion], content: OldContent) -> None:
        shown = (self._chooser.timeline.catalogue.at(old.path).winner for old in versions)
        replaced = [now.content.size for now in shown if now and now.has_content and not now.is_directory]
        check_history_keeps(self._device, replaced, "nothing was restored", "restore elsewhere with --to DIR")
        with (
            Drafts(self._device, self._space) as drafts,
            self._device.store.spaces.earlier_rules.without_consent(),
            self._device.store.history.favouring(),
        ):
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
