"""The command `history`, and reading one earlier version."""

from functools import cache, partial
from itertools import islice

from willowd.commands.old_content import OldContent
from willowd.commands.parties import name_of
from willowd.commands.request import Emit
from willowd.commands.restoring import restore
from willowd.commands.targets import find_target
from willowd.commands.timeline import Timeline
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import path_text, time_text
from willowd.merging.meta import Kind
from willowd.platform.shell import command
from willowd.reports.history import VersionReport

__all__ = ["cat_version", "history", "restore"]


def history(
    device: LocalDevice, target: str, *, only_kept: bool = True, offset: int = 0, limit: int | None = None
) -> list[VersionReport]:
    """Returns the earlier versions at and below `target`, newest first.

    Without `only_kept` it includes those of which this device has only the record.
    """
    space, prefix = find_target(device, target)
    device.engine.sweep()
    versions = Timeline(device.store, space.namespace).newest_first(prefix, only_kept=only_kept)
    files = islice((old for old in versions if not old.version.is_directory), offset, None)
    id_text, name = cache(ids.to_text), cache(partial(name_of, device))
    with OldContent(device, space) as content:
        return [
            VersionReport(
                path=path_text(old.path),
                version=old.number,
                size=old.version.content.size,
                kind=old.version.kind.name.lower(),
                event="deleted" if old.deleted else "replaced",
                time=time_text(old.ended),
                author=id_text(old.author) if old.author else None,
                author_name=name(old.author) if old.author else None,
                is_here=old.kept is not None or content.has(old.path, old.version.content),
            )
            for old in islice(files, limit)
        ]


def cat_version(device: LocalDevice, target: str, version: int, emit: Emit) -> None:
    space, path = find_target(device, target)
    versions = Timeline(device.store, space.namespace).of(path)
    if (old := next((old for old in versions if old.number == version), None)) is None:
        raise UserError(f"{target} has no version {version}; {command('history', target)} lists them")
    if old.version.kind is not Kind.FILE:
        raise UserError(f"that version of {target} is no file; bring it back with {command('restore')}")
    with OldContent(device, space) as content:
        for piece in content.read(path, old.version.content):
            emit(piece)
