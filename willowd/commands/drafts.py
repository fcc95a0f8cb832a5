"""New versions that a command makes: written to a spool first, then published together."""

import os
from collections.abc import Iterable
from typing import Self

from msgspec import Struct

from capabilities.errors import Invalid, Malformed
from capabilities.paths import Path
from store import fs
from store.model.content import Manifest
from store.model.sealed import make_manifest
from store.model.stored_entry import Origin
from store.state.spaces import Folder, Space
from willowd.commands.targets import check_may_write
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.folders import marker, spool
from willowd.folders.placer import Change, Purpose
from willowd.formats.text import target_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind, Meta
from willowd.merging.versions import IMPLIED_DIRECTORY, Version


class _Draft(Struct, frozen=True):
    """A version whose content is in a spool under `name`, and which is not published yet."""

    path: Path
    version: Version
    manifest: Manifest
    folder: Folder | None
    name: str
    base: Version | None


class Drafts:
    """A batch of new versions, for one thread. It owns their spool files until they are published.

    Use it as a context manager, which removes whatever was not published.
    """

    def __init__(self, device: LocalDevice, space: Space) -> None:
        self._device = device
        self._store = device.store
        self._space = space
        self._drafts: list[_Draft] = []
        self._names: set[str] = set()
        self._loose: set[bytes] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._loose:
            os.unlink(file)
        self._store.copies.drafts -= self._names

    def add(self, path: Path, meta: Meta, pieces: Iterable[bytes], base: Version | None = None) -> None:
        """Writes the content of a new version to the spool. It needs no lock.

        It succeeds `base`, or else whatever the path shows when it is published.
        """
        folder, name = self._space.folder_for(path), self._store.copies.new_name()
        if folder is not None and not marker.is_present(folder):
            raise UserError(f"the folder {os.fsdecode(folder.directory)} is not there; put it back first")
        self._names.add(name)
        self._store.copies.drafts.add(name)
        file = spool.write(self._file(folder, name), pieces)
        self._loose.add(file)
        with open(file, "rb") as stream:
            manifest = make_manifest(
                stream, self._space.namespace, self._device.publisher(self._space).key_for(path)
            )
        version = Version(meta, manifest.content, sealed=manifest.sealed)
        self._drafts.append(_Draft(path, version, manifest, folder, name, base))

    def publish(self) -> None:
        """Publishes all the drafts. Hold the engine's lock, and scan their paths first.

        Where this device may only read, a draft is put into the folder as an edit that is not sent.
        """
        store, publisher = self._store, self._device.publisher(self._space)
        if store.spaces.get(self._space.namespace) is None:
            raise UserError(f"{self._space.name} has been left meanwhile; join it again")
        for folder in {draft.folder for draft in self._drafts}:
            files = [self._file(folder, draft.name) for draft in self._drafts if draft.folder == folder]
            fs.flush(store.copies.spool(folder), files)
        local: dict[Folder, dict[Path, Change]] = {}
        with store.index.transaction():
            for draft in sorted(self._drafts, key=lambda draft: draft.path):
                base = self._replaced_by(draft, publisher.catalogue)
                if draft.folder and not publisher.capability_for(draft.path):
                    self._plan_local(draft, draft.folder, local.setdefault(draft.folder, {}))
                    continue
                check_may_write(self._device, self._space, draft.path)
                try:
                    [entry] = publisher.write(draft.path, draft.version, base).sources
                except Invalid as error:
                    step = (
                        "choose a shorter one"
                        if isinstance(error, Malformed)
                        else "check the clock, and try again"
                    )
                    raise UserError(f"{self._name(draft.path)} cannot be written: {error}; {step}") from None
                if copy := self._keep(draft, entry):
                    store.entries.link(entry, copy)
        self._loose -= {self._file(d.folder, d.name) for d in self._drafts if d.version.content.size}
        for folder, changes in local.items():
            with self._device.engine.opened(folder) as (_, tree):
                if tree is not None:
                    self._device.engine.place(tree, list(changes.values()))
        self._device.engine.merge_dirty_paths()

    def _plan_local(self, draft: _Draft, folder: Folder, changes: dict[Path, Change]) -> None:
        files = self._store.files
        old = files.get(folder, draft.path)
        if old and old.local and not old.stat.is_directory:
            raise UserError(
                f"{self._name(draft.path)} holds an edit that exists only here; move it away first"
            )
        for above in (draft.path[:length] for length in range(len(folder.path) + 1, len(draft.path))):
            if files.get(folder, above) is None:
                changes.setdefault(above, Change(above, None, IMPLIED_DIRECTORY, purpose=Purpose.LOCAL))
        copy = self._keep(draft, Origin(folder.namespace, draft.path, b"", self._device.clock()))
        changes[draft.path] = Change(draft.path, old, draft.version, copy, Purpose.LOCAL)

    def _keep(self, draft: _Draft, origin: Origin) -> int | None:
        if draft.version.content.size == 0:
            return None
        return self._store.copies.add(
            origin, draft.manifest, draft.version.record().meta, draft.folder, draft.name
        )

    def _replaced_by(self, draft: _Draft, catalogue: Catalogue) -> Version | None:
        """Returns the version that the draft replaces. Raises `UserError` if a file and a directory clash."""
        path = draft.path
        for length in range(1, len(path)):
            above = catalogue.at(path[:length]).winner
            if above and above.kind is not Kind.DIRECTORY:
                raise UserError(
                    f"{self._name(path[:length])} is not a directory; remove it, or use another path"
                )
        shown = catalogue.at(path).winner
        if shown and shown.kind is Kind.DIRECTORY and draft.version.kind is not Kind.DIRECTORY:
            raise UserError(f"{self._name(path)} is a directory; name a file in it, or remove it first")
        # A version that is still on its way has not been seen, so it becomes a conflict copy.
        return draft.base or (shown if shown and shown.has_content else None)

    def _file(self, folder: Folder | None, name: str) -> bytes:
        return os.path.join(self._store.copies.spool(folder), name.encode())

    def _name(self, path: Path) -> str:
        return target_text(self._space.name, path)
