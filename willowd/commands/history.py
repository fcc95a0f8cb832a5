"""The commands `history` and `restore`."""

from collections import Counter
from collections.abc import Iterator

from capabilities.paths import Path
from capabilities.timestamps import SECOND
from store.blobs.history import PastVersion
from store.blobs.room import NoRoom
from store.errors import Damaged
from store.state.spaces import Space
from willowd.commands.drafts import Drafts
from willowd.commands.request import Emit
from willowd.commands.targets import find_target, left_out, problems_at, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import count_text, path_text, target_text, time_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind
from willowd.merging.versions import Version
from willowd.platform.shell import command
from willowd.reports.done import Done
from willowd.reports.history import VersionReport

# Files that were deleted within this span count as one deletion.
_ONE_DELETION = 600 * SECOND


def history(device: LocalDevice, target: str) -> list[VersionReport]:
    """Returns the earlier versions at and below `target`, newest first."""
    space, prefix = find_target(device, target)
    device.engine.sweep()
    return [
        VersionReport(
            path=path_text(past.path),
            version=past.id,
            size=past.record.content.size,
            kind=kind.name.lower(),
            event="deleted" if past.deleted else "replaced",
            time=time_text(past.time),
        )
        for past in reversed(device.store.history.below(space.namespace, prefix))
        if (kind := _version(past).kind) is not Kind.DIRECTORY
    ]


def restore(device: LocalDevice, target: str, version: int | None) -> Done:
    with device.engine.lock():
        space, prefix = find_target(device, target)
        refresh(device, space, prefix)
        kept = device.store.history.below(space.namespace, prefix)
        if not kept:
            raise UserError(
                f"this device has no earlier version of {target}; {command('history', space.name)} lists "
                "what it has. A change is kept by the devices that received it, so try one of those"
            )
        if version is not None and all(past.id != version for past in kept):
            raise UserError(f"{target} has no version {version}; {command('history', target)} lists them")
        chosen = _choose(Catalogue(device.store.entries, space.namespace), kept, prefix, version)
        if not chosen:
            raise UserError(
                f"there is nothing to bring back in {target}; to undo edits, name a file, or give --version "
                "to go back to the time of that version"
            )
        hidden = left_out(
            device, space, {past.path: _version(past).kind is Kind.DIRECTORY for past in chosen}
        )
        if not (chosen := [past for past in chosen if past.path not in hidden]):
            raise UserError(
                f"{target} is left out here; take it out of .willowignore, or add it with {command('only')}"
            )
        _write(device, space, chosen)
    files = sum(_version(past).kind is not Kind.DIRECTORY for past in chosen)
    return Done(hints=[f"restored {count_text(files, 'file')}", *problems_at(device, space, prefix)])


def cat_version(device: LocalDevice, target: str, version: int, emit: Emit) -> None:
    space, path = find_target(device, target)
    for past in device.store.history.below(space.namespace, path):
        if (past.id, past.path) == (version, path):
            for piece in _read(device, space, past):
                emit(piece)
            return
    raise UserError(f"{target} has no version {version}; {command('history', target)} lists them")


def _choose(
    catalogue: Catalogue, kept: list[PastVersion], prefix: Path, version: int | None
) -> list[PastVersion]:
    """Returns the versions to restore.

    For a file that is one version. For a directory it is the files of the last deletion, or, with `version`,
    the files as they were when that version was current.
    """
    if version is None:
        by_path = {past.path: past for past in kept}
    else:
        by_path = {past.path: past for past in reversed(kept) if past.id >= version}
    now = catalogue.at(prefix).winner if prefix else None
    if prefix in by_path and _version(by_path[prefix]).kind is not Kind.DIRECTORY:
        is_directory_now = now is not None and now.kind is Kind.DIRECTORY
        if not (is_directory_now and len(by_path) > 1):
            return [by_path[prefix]]
    chosen: dict[Path, PastVersion] = {}
    for path, past in sorted(by_path.items()):
        shown, old = catalogue.at(path).winner, _version(past)
        if shown and (
            version is None or shown.identity == old.identity or Kind.DIRECTORY in (shown.kind, old.kind)
        ):
            continue
        above = [path[:length] for length in range(1, len(path))]
        parents = [_version(chosen[at]) if at in chosen else catalogue.at(at).winner for at in above]
        if all(parent is None or parent.kind is Kind.DIRECTORY for parent in parents):
            chosen[path] = past
    latest = max((past.time for past in chosen.values()), default=0)
    return [past for past in chosen.values() if version is not None or past.time > latest - _ONE_DELETION]


def _write(device: LocalDevice, space: Space, chosen: list[PastVersion]) -> None:
    with device.store.history.pinning(chosen), Drafts(device, space) as drafts:
        _make_room(device, space, chosen)
        for past in chosen:
            drafts.add(past.path, _version(past).meta, _read(device, space, past))
        drafts.publish()


def _make_room(device: LocalDevice, space: Space, chosen: list[PastVersion]) -> None:
    store = device.store
    needs: Counter[bytes] = Counter()
    for past in chosen:
        needs[store.copies.spool(space.folder_for(past.path))] += store.history.room_to_restore(past)
    for spool, size in needs.items():
        try:
            store.room.make(spool, size)
        except NoRoom as error:
            raise UserError(f"nothing was restored. {error.strerror}") from None
        except FileNotFoundError:  # The folder is away, which writing the drafts reports.
            pass


def _read(device: LocalDevice, space: Space, past: PastVersion) -> Iterator[bytes]:
    try:
        yield from device.store.history.read(past)
    except Damaged:
        raise UserError(
            f"the earlier version of {target_text(space.name, past.path)} has changed, is damaged or is out "
            f"of reach; see {command('status')}"
        ) from None


def _version(past: PastVersion) -> Version:
    return Version.of_record(past.record)
