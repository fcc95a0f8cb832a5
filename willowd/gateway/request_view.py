"""What one request may see: a view, less what the token's own conditions leave out."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, compress

from msgspec import Struct

from capabilities.paths import Path, is_prefix
from store.peer.audit_writer import AuditWriter
from store.peer.view import View
from store.state.spaces import Space
from willowd.folders.names import NameRules
from willowd.formats.text import path_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind
from willowd.merging.versions import IMPLIED_DIRECTORY, NOTHING, Version
from willowd.tokens.base import Refused, Token

_PATHS_AT_ONCE = 1000


class Item(Struct, frozen=True):
    path: Path
    version: Version

    @property
    def is_directory(self) -> bool:
        return self.version.kind is Kind.DIRECTORY

    @property
    def is_readable(self) -> bool:
        return self.version.kind is Kind.FILE and self.version.is_here


class RequestView:
    def __init__(
        self,
        view: View,
        audit_writer: AuditWriter,
        space: Space,
        token: Token,
        again: Callable[[], "RequestView | None"],
    ) -> None:
        self._view = view
        self._audit_writer = audit_writer
        self._token = token
        self._again = again
        self._latest = self  # as the token was last admitted
        self._catalogue = Catalogue(view, space.namespace)
        self.name = space.name
        self.roots = [area.path for _, area in view.clear_areas()]

    def find(self, path: Path) -> Item | None:
        """What lies outside is not even looked up, so it takes no longer if it exists."""
        kinds = {
            item.is_directory for item in self._allowed([Item(path, NOTHING), Item(path, IMPLIED_DIRECTORY)])
        }
        version = None if not kinds else self._catalogue.at(path).winner if path else IMPLIED_DIRECTORY
        return Item(path, version) if version and Item(path, version).is_directory in kinds else None

    def children(self, directory: Item) -> list[Item]:
        found = self._allowed(Item(*child) for child in self._catalogue.children(directory.path))
        return sorted(
            found, key=lambda item: (not item.is_directory, path_text(item.path[-1:]).casefold(), item.path)
        )

    def below(self, directory: Item) -> list[Item]:
        outcomes = self._catalogue.below(directory.path)
        items = (Item(path, outcome.shown[0]) for path, outcome in outcomes if path != directory.path)
        return sorted(self._allowed(items), key=lambda item: item.path)

    def note_listed(self, items: Iterable[Item]) -> None:
        for item in items:
            for entry in item.version.sources[:1]:
                self._audit_writer.listed(entry)
        self._audit_writer.flush()

    def read(self, item: Item, start: int, stop: int) -> Iterator[bytes]:
        """Raises `Refused` if access ends meanwhile, and `Damaged` if the file changes."""
        checked = self
        entry = next((entry for entry in item.version.sources if entry.copy), None)
        for piece in self._view.read(entry, start, stop) if entry and start < stop else ():
            self._latest = self._again() or self._latest
            if self._latest is not checked and not self._latest._allowed([item]):
                raise Refused("the token no longer opens this")
            checked = self._latest
            self._audit_writer.flush()
            yield piece

    def _is_inside(self, path: Path) -> bool:
        return any(is_prefix(root, path) for root in self.roots)

    def _allowed(self, items: Iterable[Item]) -> list[Item]:
        inside = [i for i in items if self._is_inside(i.path) and not any(map(NameRules().refusal, i.path))]
        if self._token.allows is None:
            return inside
        paths = [(b"/".join((b"", *i.path)) + b"/" * i.is_directory).decode(errors="replace") for i in inside]
        batches = (paths[at : at + _PATHS_AT_ONCE] for at in range(0, len(paths), _PATHS_AT_ONCE))
        return list(compress(inside, chain.from_iterable(map(self._token.allows, batches))))
