"""Lists files with their times and authors, for the Python API."""

from functools import cache

from capabilities.paths import Path
from capabilities.timestamps import to_unix_ns
from store.state.spaces import Space
from willowd.commands.files import shown_below
from willowd.commands.registry.programs import AuthoredFile
from willowd.commands.targets import find_space, find_target, refresh
from willowd.device import LocalDevice
from willowd.formats import ids
from willowd.formats.text import name_bytes, path_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind
from willowd.merging.versions import Version


class Describer:
    """Describes versions in one space. It owns a snapshot of the contacts' names."""

    def __init__(self, device: LocalDevice, space: Space) -> None:
        self._space = space
        self._names = {key: name for name, key in device.store.access_store.names().items()}
        self._id_text = cache(ids.to_text)

    def describe(self, path: Path, version: Version) -> AuthoredFile:
        """Describes a version. Only a file has a modification time, so the others get their entry's time."""
        # A path whose only entries were set aside is gone without anyone having deleted it.
        author = version.sources[0].subspace if version.sources else None
        nanoseconds = version.meta.mtime if version.kind is Kind.FILE else to_unix_ns(version.timestamp)
        return AuthoredFile(
            space=self._space.name,
            path=path_text(path),
            size=version.content.size,
            kind=version.kind.name.lower(),
            here=version.has_content,
            modified=None if author is None else nanoseconds // 1000,
            author=None if author is None else self._id_text(author),
            author_name=None if author is None else self._names.get(author),
        )


def list_files(device: LocalDevice, target: str) -> list[AuthoredFile]:
    """Returns the files and links at and below `target`, sorted by path."""
    space, prefix = find_target(device, target)
    refresh(device, space, prefix)
    describer = Describer(device, space)
    return [
        describer.describe(path, version)
        for path, version in shown_below(device, space, prefix)
        if version.kind is not Kind.DIRECTORY
    ]


def describe_files(device: LocalDevice, name: str, paths: list[str]) -> list[AuthoredFile]:
    """Returns the files and links at these paths, and leaves out a path that shows neither."""
    space = find_space(device, name)
    catalogue, describer = Catalogue(device.store.entries, space.namespace), Describer(device, space)
    return [
        describer.describe(path, version)
        for path in map(path_of, paths)
        if (version := catalogue.at(path).winner) and version.kind is not Kind.DIRECTORY
    ]


def path_of(text: str) -> Path:
    """Reverses `path_text`. Unlike a typed path, a backslash in it separates nothing on Windows."""
    return tuple(name_bytes(text).split(b"/"))
