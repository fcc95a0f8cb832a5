"""The commands `put`, `cat`, `ls` and `rm`."""

from collections.abc import Iterable, Iterator

from capabilities.errors import Invalid
from capabilities.paths import Path
from capabilities.timestamps import to_unix_ns
from store.blobs.stream_limit import StreamLimit
from store.errors import Damaged
from store.model.content import Content
from store.state.spaces import Space
from willowd.commands.drafts import Drafts
from willowd.commands.targets import check_may_write, find_target, left_out, problems_at, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders.names import NameRules
from willowd.folders.scope import is_selected
from willowd.formats.text import name_text, path_text, target_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind, Meta
from willowd.merging.versions import Version
from willowd.platform import shell
from willowd.reports.done import Done
from willowd.reports.files import FileReport


def put(device: LocalDevice, target: str, body: Iterable[bytes]) -> Done:
    space, path = find_target(device, target)
    folder = space.folder_for(path)
    if not path or (folder and path == folder.path):
        raise UserError(f"{target} is a directory; name a file in it, as in {target.rstrip('/')}/notes.txt")
    if reason := next(filter(None, map(NameRules().refusal, path)), None):
        raise UserError(f"{target} cannot be written, because {reason}; choose another name")
    check_may_write(device, space, path)
    shown = Catalogue(device.store.entries, space.namespace).at(path).winner
    seconds, nanoseconds = divmod(to_unix_ns(device.clock()), 10**9)
    body = StreamLimit(device.store.copies.spool(folder), device.store.room.floor).counted(body)
    with Drafts(device, space) as drafts:
        drafts.add(path, Meta(Kind.FILE, bool(shown and shown.meta.executable), seconds, nanoseconds), body)
        with device.engine.lock():
            refresh(device, space, path)
            drafts.publish()
            hidden = folder is not None and left_out(device, space, {path: False})
    hints = [f"{target} is sent, but is left out of this folder by .willowignore or 'only'"] if hidden else []
    return Done(hints=hints + problems_at(device, space, path))


def cat(device: LocalDevice, target: str) -> Iterator[bytes]:
    space, path = find_target(device, target)
    refresh(device, space, path)
    version = Catalogue(device.store.entries, space.namespace).at(path).winner if path else None
    if not path or (version and version.kind is Kind.DIRECTORY):
        raise UserError(f"{target} is a directory; list it with {shell.command('ls', target)}")
    if version is None:
        raise UserError(f"there is no file {target}; {shell.command('ls', space.name)} lists the files")
    if version.kind is Kind.LINK:
        raise UserError(f"{target} is a link to {name_text(version.meta.detail)}; name that file instead")
    if not version.has_content and not is_selected(space, path):
        raise UserError(f"{target} is not kept on this device; add it with 'willowd only'")
    if not version.has_content:
        raise UserError(f"{target} has not arrived yet, or is ignored; sync with a device that has it")
    yield from read_copy(device, version.copy, version.content, target)


def ls(device: LocalDevice, target: str) -> list[FileReport]:
    space, prefix = find_target(device, target)
    refresh(device, space, prefix)
    return [
        file_report(path, version)
        for path, version in shown_below(device, space, prefix)
        if version.kind is not Kind.DIRECTORY
    ]


def file_report(path: Path, version: Version) -> FileReport:
    return FileReport(path_text(path), version.content.size, version.kind.name.lower(), version.has_content)


def rm(device: LocalDevice, target: str, recursive: bool) -> Done:
    with device.engine.lock():
        space, prefix = find_target(device, target)
        check_may_write(device, space, prefix)
        refresh(device, space, prefix)
        versions = shown_below(device, space, prefix)
        if not versions:
            raise UserError(
                f"there is nothing at {target}; {shell.command('ls', space.name)} lists the files"
            )
        if not recursive and (not prefix or versions[0][1].kind is Kind.DIRECTORY):
            raise UserError(f"{target} is a directory; add -r to delete all that is in it")
        delete(device, space, versions)
    return Done(hints=problems_at(device, space, prefix))


def delete(device: LocalDevice, space: Space, versions: list[tuple[Path, Version]]) -> None:
    """Publishes deletions of these versions, which must be sorted by path. Hold the engine's lock."""
    publisher = device.publisher(space)
    with device.store.index.transaction():
        for path, version in reversed(versions):
            try:
                publisher.delete(path, version)
            except Invalid as error:
                name = target_text(space.name, path)
                raise UserError(
                    f"{name} cannot be deleted: {error}; check the clock and the grants"
                ) from None
    device.engine.merge_dirty_paths()


def shown_below(device: LocalDevice, space: Space, prefix: Path) -> list[tuple[Path, Version]]:
    """Returns each path at or below `prefix` with the version shown there, sorted by path."""
    outcomes = Catalogue(device.store.entries, space.namespace).below(prefix)
    return sorted(((path, outcome.shown[0]) for path, outcome in outcomes), key=lambda shown: shown[0])


def read_copy(device: LocalDevice, copy_id: int | None, content: Content, target: str) -> Iterator[bytes]:
    """Yields stored content. Raises `UserError`, which names `target`, if it cannot be read."""
    if content.size == 0:
        return
    try:
        if (copy := device.store.copies.get(copy_id)) is None:
            raise Damaged
        yield from device.store.chunks.read(copy, content)
    except Damaged:
        raise UserError(
            f"{target} has changed, is damaged or is out of reach; see 'willowd status'"
        ) from None
