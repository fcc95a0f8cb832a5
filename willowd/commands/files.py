"""put, cat, ls and rm."""

import os
from collections.abc import Iterable, Iterator

from capabilities.errors import Invalid
from capabilities.paths import Path
from capabilities.timestamps import to_unix_ns
from store import system
from store.content import chunk_file
from store.errors import Damaged
from store.spaces import Space
from willowd import spool
from willowd.catalogue import Catalogue
from willowd.commands.targets import find_target, refresh
from willowd.device import Device
from willowd.errors import UserError
from willowd.folders import marker, names
from willowd.meta import Kind, Meta
from willowd.reports import Done, FileReport
from willowd.text import path_text, target_text
from willowd.versions import Version


def put(device: Device, target: str, body: Iterable[bytes]) -> Done:
    space, path = find_target(device, target)
    _check_writable(device, space, path, target)
    store, folder = device.store, space.folder_for(path)
    name = store.copies.new_name()
    file = spool.write(os.path.join(store.copies.spool(folder), name.encode()), body)
    kept = False
    try:
        system.flush(store.copies.spool(folder), [file])
        with open(file, "rb") as stream:
            manifest = chunk_file(stream)
        with device.working():
            space, path = find_target(device, target)
            refresh(device, space, path)
            with store.index.transaction():
                publisher = device.publisher(space)
                base = _replaced_by_put(publisher.catalogue, space, path)
                seconds, nanoseconds = divmod(to_unix_ns(device.clock()), 10**9)
                meta = Meta(Kind.FILE, bool(base and base.meta.executable), seconds, nanoseconds)
                [held] = publisher.write(path, Version(meta, manifest.content), base).sources
                if manifest.content.size:
                    store.entries.link(held, store.copies.add(held, manifest, folder, name))
            kept = manifest.content.size > 0
            device.settle()
    except Invalid as error:
        raise UserError(
            f"{target} cannot be written: {error}; check this device's clock and grants"
        ) from None
    finally:
        if not kept:
            os.unlink(file)
    return Done(hints=_problems_at(device, space, path))


def cat(device: Device, target: str) -> Iterator[bytes]:
    space, path = find_target(device, target)
    refresh(device, space, path)
    version = Catalogue(device.store.entries, space.namespace).at(path).winner if path else None
    if not path or (version and version.kind is Kind.DIRECTORY):
        raise UserError(f"{target} is a directory; list it with 'willowd ls {target}'")
    if version is None:
        raise UserError(f"there is no file {target}; 'willowd ls {space.name}' lists the files")
    if version.kind is Kind.LINK:
        raise UserError(f"{target} is a link to {os.fsdecode(version.meta.detail)}; name that file instead")
    if not version.is_here:
        raise UserError(f"{target} has not arrived yet; sync with a device that has it")
    if copy := device.store.copies.get(version.copy):
        try:
            yield from device.store.copies.read(copy, version.content)
        except Damaged:
            raise UserError(
                f"{target} changed while it was read, or is out of reach; see 'willowd status'"
            ) from None


def ls(device: Device, target: str) -> list[FileReport]:
    space, prefix = find_target(device, target)
    refresh(device, space, prefix)
    return [
        FileReport(path_text(path), version.content.size, version.kind.name.lower(), version.is_here)
        for path, version in sorted(_shown_below(device, space, prefix), key=lambda shown: shown[0])
        if version.kind is not Kind.DIRECTORY
    ]


def rm(device: Device, target: str, recursive: bool) -> Done:
    with device.working():
        space, prefix = find_target(device, target)
        _check_may_write(device, space, prefix, target)
        refresh(device, space, prefix)
        doomed = sorted(_shown_below(device, space, prefix), key=lambda shown: shown[0], reverse=True)
        if not doomed:
            raise UserError(f"there is nothing at {target}; 'willowd ls {space.name}' lists the files")
        if not recursive and (not prefix or doomed[-1][1].kind is Kind.DIRECTORY):
            raise UserError(f"{target} is a directory; add -r to delete all that is in it")
        try:
            with device.store.index.transaction():
                publisher = device.publisher(space)
                for path, version in doomed:
                    publisher.delete(path, version)
        except Invalid as error:
            raise UserError(
                f"{target} cannot be deleted: {error}; check this device's clock and grants"
            ) from None
        device.settle()
    return Done(hints=_problems_at(device, space, prefix))


def _shown_below(device: Device, space: Space, prefix: Path) -> Iterator[tuple[Path, Version]]:
    catalogue = Catalogue(device.store.entries, space.namespace)
    return ((path, outcome.shown[0]) for path, outcome in catalogue.below(prefix))


def _check_may_write(device: Device, space: Space, path: Path, target: str) -> None:
    if device.publisher(space).capability_for(path) is None:
        raise UserError(
            f"this device has no live grant to write {target}; ask for a ticket made with --write"
        )


def _check_writable(device: Device, space: Space, path: Path, target: str) -> None:
    folder = space.folder_for(path)
    if not path or (folder and path == folder.path):
        raise UserError(f"{target} is a directory; name a file in it, as in {target.rstrip('/')}/notes.txt")
    if reason := next(filter(None, map(names.refusal, path)), None):
        raise UserError(f"{target} cannot be written, because {reason}; choose another name")
    _check_may_write(device, space, path, target)
    if folder is not None and not marker.is_present(folder):
        raise UserError(f"the folder {os.fsdecode(folder.directory)} is not there; put it back first")


def _replaced_by_put(catalogue: Catalogue, space: Space, path: Path) -> Version | None:
    for length in range(1, len(path)):
        above = catalogue.at(path[:length]).winner
        if above and above.kind is not Kind.DIRECTORY:
            raise UserError(
                f"{target_text(space.name, path[:length])} is not a directory; choose another path"
            )
    shown = catalogue.at(path).winner
    if shown and shown.kind is Kind.DIRECTORY:
        raise UserError(f"{target_text(space.name, path)} is a directory; name a file in it")
    # A version that is still on its way has not been seen, so it becomes a conflict copy.
    return shown if shown and shown.is_here else None


def _problems_at(device: Device, space: Space, path: Path) -> list[str]:
    problems = device.store.problems.of(space.namespace)
    return [f"{target_text(space.name, p.path)} {p.message}" for p in problems if p.path[: len(path)] == path]
