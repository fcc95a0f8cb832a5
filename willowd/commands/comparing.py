"""Compares the versions of a conflict, and works out their merge. Nothing here changes a file."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from msgspec import Struct
from msgspec.structs import replace

from capabilities.errors import Malformed
from store.errors import Damaged
from store.model.sealed import make_manifest
from willowd.commands import files
from willowd.commands.conflicts import Conflict, Shown, find_conflict
from willowd.device import LocalDevice
from willowd.formats.text import count_text, path_text, size_text, target_text
from willowd.merging.ancestry import common_ancestor, lineage, short_identity
from willowd.merging.base_search import SearchTooLong, find_base
from willowd.merging.catalogue import Catalogue
from willowd.merging.line_diff import TooDifferent, edits, unified
from willowd.merging.meta import Kind, Meta
from willowd.merging.text import MAX_TEXT, Text, read_texts
from willowd.merging.text_merge import Unmergeable, merge_texts
from willowd.merging.versions import Version
from willowd.reports.conflicts import ComparisonReport, DiffReport

# A diff is cut off after this many lines, and a line after this many characters.
MAX_DIFF_LINES = 400
MAX_DIFF_WIDTH = 1000
# At most this many versions of one file are compared or merged, since each takes up to some seconds.
MAX_VERSIONS = 8

_NOT_TEXT = "they are not text"
_TOO_DIFFERENT = "they differ too much to be compared line by line"


class Merged(Struct, frozen=True):
    """The result of a merge."""

    content: bytes
    executable: bool


def compare(device: LocalDevice, target: str) -> ComparisonReport:
    conflict, reason = find_conflict(device, target), None
    try:
        Merger(device, conflict).merge()
    except Unmergeable as cause:
        reason = str(cause)
    found = _diffs(device, conflict)
    return ComparisonReport(conflict.space.name, path_text(conflict.path), found, reason is None, reason)


def diffs(device: LocalDevice, target: str) -> list[DiffReport]:
    return _diffs(device, find_conflict(device, target))


def _diffs(device: LocalDevice, conflict: Conflict) -> list[DiffReport]:
    first, *others = conflict.versions[:MAX_VERSIONS]
    return [_diff(device, conflict, first, other) for other in others]


def _diff(device: LocalDevice, conflict: Conflict, first: Shown, second: Shown) -> DiffReport:
    names = path_text(first[0]), path_text(second[0])
    try:
        old, new = _as_texts([_read(device, conflict, shown) for shown in (first, second)])
        lines = unified(old.lines, edits(old.lines, new.lines))
    except Unmergeable as cause:
        return DiffReport(*names, [], str(cause))
    except TooDifferent:
        return DiffReport(*names, [], _TOO_DIFFERENT)
    shown = [
        line if len(line) <= MAX_DIFF_WIDTH else f"{line[:MAX_DIFF_WIDTH]}..."
        for line in islice(lines, MAX_DIFF_LINES)
    ]
    notes = list(_differences_in_style(old, new))
    if more := sum(1 for _ in lines):
        notes.append(f"the diff has {count_text(more, 'more line')}")
    return DiffReport(*names, shown, "; ".join(notes) or (None if shown else "they are the same"))


def _differences_in_style(old: Text, new: Text) -> Iterator[str]:
    if old.style.mark != new.style.mark:
        yield "their encodings differ"
    if old.style.newline != new.style.newline:
        yield "their line endings differ"
    if old.style.ends_in_newline != new.style.ends_in_newline:
        yield "only one ends in a newline"


def _read(device: LocalDevice, conflict: Conflict, shown: Shown) -> bytes:
    """Returns the content of a version in conflict. Raises `Unmergeable` unless it is a small file."""
    path, version = shown
    if version.kind is not Kind.FILE:
        raise Unmergeable(f"one is a {version.kind.name.lower()}")
    if version.content.size > MAX_TEXT:
        raise Unmergeable(f"one is larger than {size_text(MAX_TEXT)}")
    if not version.has_content:
        raise Unmergeable("one has not arrived yet")
    name = target_text(conflict.space.name, path)
    return b"".join(files.read_copy(device, version.copy, version.content, name))


def _as_texts(contents: list[bytes]) -> list[Text]:
    if (texts := read_texts(contents)) is None:
        raise Unmergeable(_NOT_TEXT)
    return texts


class Merger:
    """Works out the merge of one conflict, and owns the contents that it has read or rebuilt."""

    def __init__(self, device: LocalDevice, conflict: Conflict) -> None:
        self._device = device
        self._conflict = conflict
        self._namespace = conflict.space.namespace
        self._recorded = Catalogue(device.store.entries, self._namespace).at(conflict.path).versions
        self._known = list(self._recorded)
        for past in device.store.superseded.at(self._namespace, conflict.path):
            with suppress(Malformed):
                self._known.append(Version.of_record(past.record))
        self._contents: dict[bytes, bytes] = {}

    def merge(self) -> Merged:
        """Returns all the versions' edits joined. Raises `Unmergeable`."""
        shown = self._conflict.versions
        if self._conflict.winner is None:
            raise Unmergeable("the file itself has been deleted")
        if len(shown) > MAX_VERSIONS:
            raise Unmergeable(f"there are more than {MAX_VERSIONS} of them")
        self._contents = {short_identity(v): _read(self._device, self._conflict, (at, v)) for at, v in shown}
        _as_texts(list(self._contents.values()))
        versions = [self._with_own_vector(version) for _, version in shown]
        merged = Merged(self._contents[short_identity(versions[0])], versions[0].meta.executable)
        try:
            for number, version in enumerate(versions[1:], 1):
                merged = self._add(merged, versions[:number], version)
        except TooDifferent:
            raise Unmergeable(_TOO_DIFFERENT) from None
        return merged

    def _with_own_vector(self, version: Version) -> Version:
        """Returns a conflict copy with the vector that it had at the original's path, if that is known."""
        ids = {entry_id for entry_id, _ in version.vector}
        own = (v for v in self._recorded if v.ids[0] in ids and v.identity == version.identity)
        return replace(version, vector=next(own, version).vector)

    def _add(self, merged: Merged, members: list[Version], version: Version) -> Merged:
        """Merges one more version into the merge of `members`."""
        content = self._contents[short_identity(version)]
        if content == merged.content:
            return merged
        identity, relatives = self._ancestor(members, version)
        base = self._stored(identity)
        if base is None:
            base = self._contents[identity] = self._rebuild(identity, relatives, version)
        text = merge_texts(*_as_texts([base, merged.content, content]))
        # An executable bit counts as set by someone, unless the common version is known to have had it.
        modes = {v.meta.executable for v in self._known if short_identity(v) == identity}
        combine = all if modes == {True} else any
        return Merged(text.to_bytes(), combine((merged.executable, version.meta.executable)))

    def _ancestor(self, members: list[Version], version: Version) -> tuple[bytes, list[Version]]:
        """Returns the latest ancestor that a version shares with any member, and the members that have it."""
        found = [common_ancestor(member, version, self._known) for member in members]
        identities = set(filter(None, found))
        order = {identity: number for number, identity in enumerate(lineage(version))}
        if None in found or (len(identities) > 1 and not identities & order.keys()):
            raise Unmergeable("no version is known that they all began from")
        latest = max(identities, key=lambda identity: order.get(identity, -1))
        return latest, [member for member, identity in zip(members, found, strict=True) if identity == latest]

    def _stored(self, identity: bytes) -> bytes | None:
        """Returns the content with this identity if it is at hand or in the history."""
        if identity in self._contents:
            return self._contents[identity]
        if self._identity_of(b"") == identity:
            return b""
        history = self._device.store.history
        for path, _ in self._conflict.versions:
            for past in history.below(self._namespace, path):
                version = Version.of_record(past.record)
                if short_identity(version) == identity and version.content.size <= MAX_TEXT:
                    with suppress(Damaged, OSError):
                        return b"".join(history.read(past))
        return None

    def _rebuild(self, identity: bytes, relatives: list[Version], version: Version) -> bytes:
        """Finds the content with this identity among the mixtures of a version and one of its relatives."""
        size = next((v.content.size for v in self._known if short_identity(v) == identity), None)
        cause = (
            "their edits seem to clash: the version before them is not here, and their lines do not give it"
        )
        for relative in relatives:
            one, other = _as_texts([self._contents[short_identity(v)] for v in (relative, version)])
            try:
                found = find_base(one, other, size, lambda data: self._identity_of(data) == identity)
            except SearchTooLong:
                cause = (
                    "the version before them is not here, and they differ in too many places to rebuild it"
                )
            else:
                if found is not None:
                    return found
        raise Unmergeable(cause)

    def _identity_of(self, data: bytes) -> bytes:
        return short_identity(Version(Meta(Kind.FILE), make_manifest(data, self._namespace).content))
