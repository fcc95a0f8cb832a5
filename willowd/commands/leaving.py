"""The command `leave`."""

import errno
import os
import tempfile
from collections.abc import Iterator
from functools import cached_property

from capabilities.paths import Path
from store import fs
from store.state.nesting import NestedPlace
from store.state.spaces import Folder, Space
from willowd.commands.files import read_copy, shown_below
from willowd.commands.holdings import Holdings
from willowd.commands.parties import party_text
from willowd.commands.targets import find_whole_space
from willowd.device import LocalDevice
from willowd.folders import marker, nesting, spool
from willowd.folders.names import NameRules
from willowd.formats.text import count_text, target_text
from willowd.formats.tickets import Ticket
from willowd.merging.meta import Kind
from willowd.merging.versions import Version
from willowd.platform import shell
from willowd.reports.done import Done


def preview(device: LocalDevice, target: str) -> Done:
    """Says what leaving would keep and drop."""
    space = find_whole_space(device, target)
    return Done(
        hints=[f"this device stops syncing {space.name}", *_consequences(device, space, is_done=False)]
    )


def leave(device: LocalDevice, target: str) -> Done:
    with device.engine.lock():
        device.engine.merge_dirty_paths()
        space = find_whole_space(device, target)
        hints = [f"left {space.name}", *_consequences(device, space, is_done=True)]
        hints += _Rescue(device, space).save()
        device.store.forget(space)
        for folder in space.folders + space.unnamed:
            marker.remove(folder)
    return Done(hints=hints)


def _consequences(device: LocalDevice, space: Space, *, is_done: bool) -> Iterator[str]:
    store = device.store
    yield from (f"its files stay in {os.fsdecode(folder.directory)}" for folder in space.folders)
    if kept := len(store.history.below(space.namespace, ())):
        yield f"its history here, of {count_text(kept, 'earlier version')}, is dropped"
    if store.set_aside.has_any(space.namespace):
        yield "the work that is set aside here is dropped"
    with device.grant_manager.lock:
        holdings = Holdings(device, space, ())
    if links := holdings.links():
        yield f"this device's links to it end ({len(links)})"
    yield from _who_keeps_access(device, holdings, is_done=is_done)
    for _, (inner, _) in _occupied_places(device, space):
        yield f"{inner.name}, which lies inside it, is a space of its own and goes on syncing"
    for outer in store.spaces.all():
        for place, _ in (found for found in _occupied_places(device, outer) if found[1][0] == space):
            include = shell.command("confirm", target_text(outer.name, place.path), "--about", "nested")
            yield f"its files stay out of {outer.name}, until you add them to that with {include}"


def _occupied_places(device: LocalDevice, space: Space) -> list[tuple[NestedPlace, tuple[Space, Folder]]]:
    return [(place, found) for place in space.nested if (found := nesting.occupant_of(device.store, place))]


def _who_keeps_access(device: LocalDevice, holdings: Holdings, *, is_done: bool) -> Iterator[str]:
    others, space = holdings.of_others(), holdings.space
    keys = dict.fromkeys([space.root.user, *(capability.receiver for capability in others)])
    if names := [party_text(device, key) for key in keys if key != device.key.public]:
        text = f"{', '.join(names)} {'keeps' if len(names) == 1 else 'keep'} access and the files"
        if any(map(holdings.may_end, others)):
            first = "join again and run" if is_done else "first run"
            text += f"; to end the access that you gave, {first} {shell.command('unshare', space.name)}"
        yield text


class _Rescue:
    """Saves what leaving would destroy: the files that are in no folder, and an owner's grant.

    It owns a new directory below `left` in the home. Hold the engine's lock.
    """

    def __init__(self, device: LocalDevice, space: Space) -> None:
        self._device = device
        self._space = space
        self._names = NameRules(windows=fs.HAS_WINDOWS_NAMES)
        self._written: set[bytes] = set()

    def save(self) -> list[str]:
        """Writes and flushes the files, and returns hints that say where they are."""
        hints = []
        at_risk = [
            shown for shown in shown_below(self._device, self._space, ()) if self._would_be_lost(*shown)
        ]
        for number, (path, version) in enumerate(at_risk):
            try:
                if any(map(self._names.refusal, path)):
                    raise FileNotFoundError
                self._write(fs.long_path(os.path.join(self._directory, b"files", *path)), path, version)
            except OSError:  # This system cannot hold the name. If the disk is at fault, this fails too.
                self._write(os.path.join(self._directory, b"unnamed-%d" % number), path, version)
        if at_risk:
            count = count_text(len(at_risk), "file")
            hints.append(f"{count} that had no folder went to {os.fsdecode(self._directory)}")
        if root := next((grant for grant in self._space.grants if not grant.read.delegations), None):
            ticket = (Ticket(self._space.name, root).text() + "\n").encode()
            file = spool.write(os.path.join(self._directory, b"ticket"), [ticket])
            self._written |= {file, self._directory}
            join = shell.unmarked("join", "-", "DIR", stdin=os.fsdecode(file))
            hints.append(f"this device owns the space; to take it up again: {join}")
        if self._written:
            fs.flush(os.path.dirname(self._directory), self._written)
        return hints

    @cached_property
    def _directory(self) -> bytes:
        left = self._device.home.path.resolve() / "left"
        left.mkdir(exist_ok=True)
        return os.fsencode(tempfile.mkdtemp(prefix=f"{self._space.name[:32]}-", dir=left))

    def _would_be_lost(self, path: Path, version: Version) -> bool:
        """Returns whether this device has the version only in storage that leaving removes."""
        folder, copy = self._space.folder_for(path), self._device.store.copies.get(version.copy)
        if copy is None:
            return folder is None and version.has_content and version.kind is not Kind.DIRECTORY
        # The spool of a folder that is away stays as it is.
        return copy.place is None and (folder is None or copy.folder is None or marker.is_present(folder))

    def _write(self, file: bytes, path: Path, version: Version) -> None:
        parent = os.path.dirname(file)
        if os.path.realpath(parent) != parent:  # Colliding names must not lead through a link.
            raise NotADirectoryError
        os.makedirs(parent, exist_ok=True)
        if version.kind is Kind.LINK:
            try:
                fs.make_link(fs.Name(None, file), version.meta.detail)
            except OSError as error:
                if error.errno != errno.ENOTSUP:
                    raise
                spool.write(file, [version.meta.detail])  # Where there are no links, a file names the target.
        else:
            name = target_text(self._space.name, path)
            spool.write(file, read_copy(self._device, version.copy, version.content, name))
            os.chmod(file, 0o700 if version.meta.executable else 0o600)
        fs.change_time(fs.Name(None, file), version.meta.mtime)
        self._written |= {file, parent}
