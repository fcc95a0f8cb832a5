"""The command `resolve`, which keeps one version of a conflict, keeps all, or merges them."""

import os
from collections.abc import Container, Iterable, Iterator
from functools import reduce
from operator import or_

from msgspec.structs import replace

from capabilities.paths import Path
from capabilities.timestamps import to_unix_ns
from store.state.spaces import Space
from willowd.commands import files
from willowd.commands.comparing import Merger
from willowd.commands.conflicts import Conflict, Shown, find_conflict
from willowd.commands.drafts import Drafts
from willowd.commands.targets import check_may_write, find_target, left_out, problems_at, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import count_text, name_text, path_text, shortened, target_text
from willowd.merging.ancestry import past_of_merge
from willowd.merging.catalogue import Catalogue
from willowd.merging.conflict_names import ordinary_names
from willowd.merging.meta import Kind, Meta
from willowd.merging.rule_names import is_rule_file
from willowd.merging.text_merge import Unmergeable
from willowd.platform.shell import command
from willowd.reports.done import Done


def resolve(
    device: LocalDevice, target: str, keep: str, body: Iterable[bytes] | None = None, typed: str = ""
) -> Done:
    """Keeps one version of a file in conflict, and deletes its conflict copies.

    `keep` names the file itself, one of its copies, or another file whose content is `body`.
    `typed` is `keep` as the user wrote it.
    """
    with device.engine.lock(), device.store.spaces.earlier_rules.without_consent():
        conflict = _open(device, target)
        space, path, candidates = conflict.space, conflict.path, conflict.versions
        kept = next(((at, version) for at, version in candidates if _is_called(space, at, keep)), None)
        if kept is None and any(_is_called(space, at, typed) for at, _ in candidates):
            raise UserError(f"{typed} names both a version in conflict and {keep}; give --keep a whole path")
        if kept is None and body is None:
            names = ", ".join(f"'{name_text(at[-1])}'" for at, _ in candidates)
            raise UserError(
                f"there is no file {shortened(keep)}; give --keep one of {names}, "
                "or a file with merged content"
            )
        _delete_unrecordable(device, conflict, but=kept)
        if kept is None:
            files.put(device, conflict.target, body or ())
        elif kept[0] != path:
            with Drafts(device, space) as drafts:
                drafts.add(path, kept[1].meta, _content(device, space, kept))
                drafts.publish()
        _delete_copies(device, conflict)
    return _done(device, conflict, f"resolved; {_copies_text(conflict)} went to the history")


def merge(device: LocalDevice, target: str) -> Done:
    """Replaces a file by the merge of its versions, and deletes its conflict copies."""
    with device.engine.lock(), device.store.spaces.earlier_rules.without_consent():
        conflict = _open(device, target)
        try:
            merged = Merger(device, conflict).merge()
        except Unmergeable as cause:
            keep = command("resolve", conflict.target, "--keep", "FILE")
            raise UserError(
                f"the versions of {conflict.target} were not merged, because {cause}. Nothing has changed; "
                f"edit one until it is right and keep it with {keep}, or use --keep-both"
            ) from None
        first, *others = (version for _, version in conflict.versions)
        # Each version's lines are in the result, so it is as private as the most private of them.
        known = [v.meta.privacy for v in (first, *others) if v.meta.privacy is not None]
        seconds, nanoseconds = divmod(to_unix_ns(device.clock()), 10**9)
        meta = Meta(Kind.FILE, merged.executable, seconds, nanoseconds)
        base = replace(first, meta=replace(first.meta, past=past_of_merge(first, others)))
        with Drafts(device, conflict.space) as drafts:
            privacy = reduce(or_, known) if known else None
            drafts.add(conflict.path, meta.with_privacy(privacy), [merged.content], base)
            _check_unchanged(device, conflict)
            _delete_unrecordable(device, conflict)
            drafts.publish()
        _delete_copies(device, conflict)
    count = count_text(len(conflict.versions), "version")
    return _done(device, conflict, f"merged {count} of {conflict.target}; each is in the history")


def keep_both(device: LocalDevice, target: str) -> Done:
    """Gives the conflict copies of a file ordinary names."""
    with device.engine.lock():
        conflict = _open(device, target)
        space, new_paths = conflict.space, list[Path]()
        if is_rule_file(conflict.path[-1]):
            raise UserError(
                f"the rules in a copy of {conflict.target} would cease to hold under another name; "
                "use --merge or --keep"
            )
        with Drafts(device, space) as drafts:
            for copy in conflict.copies:
                new_paths.append(_free_path(device, conflict, copy, new_paths))
                drafts.add(new_paths[-1], copy[1].meta, _content(device, space, copy))
            drafts.publish()
        _delete_copies(device, conflict)
    names = ", ".join(name_text(path[-1]) for path in new_paths)
    return _done(device, conflict, f"resolved; kept {_copies_text(conflict)} as {names}")


def _open(device: LocalDevice, target: str) -> Conflict:
    """Returns a conflict that this device can settle, as it is on disk now. Hold the engine's lock."""
    space, path = find_target(device, target)
    check_may_write(device, space, path)
    refresh(device, space, path)
    conflict = find_conflict(device, target)
    _scan(device, conflict)
    conflict = find_conflict(device, target)
    if not all(version.has_content for _, version in conflict.versions):
        raise UserError(f"a version of {target} has not arrived yet; sync first, so that you see them all")
    return conflict


def _scan(device: LocalDevice, conflict: Conflict) -> None:
    for path in {conflict.path, *dict(conflict.copies)}:
        refresh(device, conflict.space, path)


def _check_unchanged(device: LocalDevice, conflict: Conflict) -> None:
    """Raises `UserError` if a version has been saved or has arrived since the conflict was read."""
    _scan(device, conflict)
    now = find_conflict(device, conflict.target)
    if [(at, v.identity) for at, v in now.versions] != [(at, v.identity) for at, v in conflict.versions]:
        raise UserError(f"{conflict.target} has changed meanwhile, so it was not merged; run this again")


def _delete_unrecordable(device: LocalDevice, conflict: Conflict, but: Shown | None = None) -> None:
    """Deletes the copies that can have no record. A write would keep this device's own under another name."""
    can_record = device.publisher(conflict.space).can_record
    files.delete(device, conflict.space, [c for c in conflict.copies if c != but and not can_record(c[0])])


def _delete_copies(device: LocalDevice, conflict: Conflict) -> None:
    """Deletes the conflict's copies, except one that has been saved since it was read."""
    catalogue = Catalogue(device.store.entries, conflict.space.namespace)
    now = [(at, catalogue.at(at).winner, version) for at, version in conflict.copies]
    unchanged = [(at, shown) for at, shown, version in now if shown and shown.identity == version.identity]
    files.delete(device, conflict.space, unchanged)


def _free_path(device: LocalDevice, conflict: Conflict, copy: Shown, taken: Container[Path]) -> Path:
    """Returns an ordinary path for a copy, which is unused and is synced here."""
    space, original = conflict.space, conflict.path
    publisher = device.publisher(space)
    for name in (original[-1], *ordinary_names(original[-1], copy[1].meta.label)):
        path = (*original[:-1], name)
        folder = space.folder_for(path)
        is_used = path in taken or publisher.catalogue.at(path).winner is not None
        if is_used or not publisher.can_record(path) or (folder and os.path.lexists(folder.locate(path))):
            continue
        if not left_out(device, space, {path: False}):
            return path
    raise UserError(
        f"this device can give no other name to {target_text(space.name, copy[0])}; move it to where it "
        "should be, or use --keep"
    )


def _is_called(space: Space, path: Path, name: str) -> bool:
    names = [name_text(path[-1]), path_text(path), target_text(space.name, path)]
    folder = space.folder_for(path)
    return name in names or (folder is not None and name == name_text(folder.locate(path)))


def _content(device: LocalDevice, space: Space, shown: Shown) -> Iterator[bytes]:
    path, version = shown
    return files.read_copy(device, version.copy, version.content, target_text(space.name, path))


def _copies_text(conflict: Conflict) -> str:
    return count_text(len(conflict.copies), "conflict file")


def _done(device: LocalDevice, conflict: Conflict, hint: str) -> Done:
    return Done(hints=[hint, *problems_at(device, conflict.space, conflict.path)])
