"""The command `browse`, which lists one directory of a space for the web page."""

from collections import defaultdict
from contextlib import suppress

from msgspec import Struct

from capabilities.errors import Malformed
from capabilities.paths import Path
from capabilities.timestamps import from_unix_ns
from store.index.listing import LiveRecord, live_below
from store.model.records import stored_record
from willowd.commands.registry.page_reports import InnerReport, ItemReport, ListingReport
from willowd.commands.targets import find_target
from willowd.device import LocalDevice
from willowd.folders import nesting
from willowd.formats.text import name_text, path_text, time_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import conflict_path
from willowd.merging.meta import Kind
from willowd.merging.versions import Version

# A browser draws this many rows at once without a pause.
PAGE_ITEMS = 100


class _Total(Struct, gc=False):
    """What lies at and below one name."""

    is_directory: bool = False
    files: int = 0
    size: int = 0
    changed: int = 0


def browse(device: LocalDevice, target: str, start: int = 0, find: str = "") -> ListingReport:
    """Lists a page of the names that contain `find`: first directories, then files. It does not scan."""
    space, parent = find_target(device, target)
    catalogue = Catalogue(device.store.entries, space.namespace)
    totals = _totals(device, catalogue, space.namespace, parent)
    wanted = find.casefold()
    names = sorted(
        (not total.is_directory, folded, name)
        for name, total in totals.items()
        if wanted in (folded := name_text(name).casefold())
    )
    start = max(0, min(start, (len(names) - 1) // PAGE_ITEMS * PAGE_ITEMS))
    items = [
        _item((*parent, name), version, totals[name])
        for _, _, name in names[start : start + PAGE_ITEMS]
        if (version := catalogue.at((*parent, name)).winner)
    ]
    files, size = sum(t.files for t in totals.values()), sum(t.size for t in totals.values())
    inner = [
        InnerReport(occupant[0].name, path_text(place.path[len(parent) :]))
        for place in nesting.places_below(space, parent)
        if (occupant := nesting.occupant_of(device.store, place))
    ]
    return ListingReport(items, start, len(names), files, size, inner)


def _totals(device: LocalDevice, catalogue: Catalogue, namespace: bytes, parent: Path) -> dict[bytes, _Total]:
    """Adds up what lies at and below each name in a directory. Only a contested path is merged."""
    totals: dict[bytes, _Total] = defaultdict(_Total)
    depth = len(parent)

    def count(path: Path, kind: Kind, size: int, timestamp: int) -> None:
        total = totals[path[depth]]
        total.is_directory |= kind is Kind.DIRECTORY or len(path) > depth + 1
        total.files += kind is not Kind.DIRECTORY
        total.size += size
        total.changed = max(total.changed, timestamp)

    for path, records in live_below(device.store.index, namespace, parent):
        record = records[0]
        if len(records) > 1 and len({stored_record(each.payload).content for each in records}) > 1:
            outcome = catalogue.at(path)
            for version in outcome.shown:
                at = path if version is outcome.winner else conflict_path(path, version)
                count(at, version.kind, version.content.size, version.timestamp)
        elif (kind := _kind(record)) is not Kind.DELETED:
            count(path, kind, record.size, record.timestamp)
    return totals


def _kind(record: LiveRecord) -> Kind:
    """Returns a record's kind. Only a file has content, so most records need no decoding."""
    if record.size:
        return Kind.FILE
    with suppress(Malformed):
        return Version.of_record(stored_record(record.payload)).kind
    return Kind.DELETED


def _item(path: Path, version: Version, total: _Total) -> ItemReport:
    changed = from_unix_ns(version.meta.mtime) if version.kind is Kind.FILE else total.changed
    size = total.size if version.is_directory else version.content.size
    kind = version.kind.name.lower()
    return ItemReport(path_text(path), size, kind, version.has_content, time_text(changed), total.files)
