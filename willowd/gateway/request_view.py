"""The files that one request may see: a `View`, without what the token's own conditions exclude."""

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
    """A path with the version that is shown there."""

    path: Path
    version: Version

    @property
    def is_directory(self) -> bool:
        return self.version.kind is Kind.DIRECTORY

    @property
    def is_readable(self) -> bool:
        return self.version.kind is Kind.FILE and self.version.has_content


class Terms(Struct, frozen=True):
    """What a token's holder is told about who shares with it, and for how long."""

    device: str  # This is the gateway's chosen name, or else the start of its id.
    is_own: bool  # The gateway's device issued the token, and does not merely serve it.
    end: int | None  # This is known only for a link that the device made.
    is_narrowed: bool  # A holder has added to the token, and may have given it an earlier end.


class RequestView:
    """Owns one request's view and audit writer. Its methods block, and serve one thread at a time."""

    def __init__(
        self,
        view: View,
        audit_writer: AuditWriter,
        space: Space,
        token: Token,
        terms: Terms,
        recheck: Callable[[], "RequestView | None"],
    ) -> None:
        self._view = view
        self._audit_writer = audit_writer
        self._token = token
        self._recheck = recheck
        self._latest = self  # This is the view from the token's most recent admission.
        self._catalogue = Catalogue(view, space.namespace)
        self.name = space.name
        self.terms = terms
        self.roots = [area.path for _, area in view.clear_areas()]
        self.named_path = token.rights[0].resource.path  # A short link's URL stands for this path.

    def find(self, path: Path) -> Item | None:
        """Returns the item at `path`, or None if there is none or the token does not allow it.

        A forbidden path is not looked up, so the response time does not reveal whether it exists.
        """
        # The token's conditions may allow the path as a file, as a directory, or as both.
        allowed = self._allowed([Item(path, NOTHING), Item(path, IMPLIED_DIRECTORY)])
        if not allowed:
            return None
        version = self._catalogue.at(path).winner if path else IMPLIED_DIRECTORY
        if not version:
            return None
        item = Item(path, version)
        is_allowed_kind = any(item.is_directory == other.is_directory for other in allowed)
        return item if is_allowed_kind else None

    def children(self, directory: Item) -> list[Item]:
        """Returns the allowed items in a directory, with directories first and then by name."""
        found = self._allowed(Item(*child) for child in self._catalogue.children(directory.path))
        return sorted(
            found, key=lambda item: (not item.is_directory, path_text(item.path[-1:]).casefold(), item.path)
        )

    def below(self, directory: Item) -> list[Item]:
        """Returns the allowed items at every depth below a directory, sorted by path."""
        outcomes = self._catalogue.below(directory.path)
        items = (Item(path, outcome.shown[0]) for path, outcome in outcomes if path != directory.path)
        return sorted(self._allowed(items), key=lambda item: item.path)

    def note_listed(self, items: Iterable[Item]) -> None:
        """Records in the audit log that the items were shown to the client."""
        for item in items:
            for entry in item.version.sources[:1]:
                self._audit_writer.listed(entry)
        self._audit_writer.flush()

    def read(self, item: Item, start: int, stop: int) -> Iterator[bytes]:
        """Yields the file's bytes in [start, stop).

        Raises `Refused` if access ends meanwhile, and `Damaged` if the file changes.
        """
        checked = self
        entry = next((entry for entry in item.version.sources if entry.copy), None)
        if entry is None or start >= stop:
            return
        for piece in self._view.read(entry, start, stop):
            self._latest = self._recheck() or self._latest
            if self._latest is not checked and not self._latest._allowed([item]):
                raise Refused("the token no longer opens this")
            checked = self._latest
            self._audit_writer.flush()
            yield piece

    def _is_inside(self, path: Path) -> bool:
        return any(is_prefix(root, path) for root in self.roots)

    def _allowed(self, items: Iterable[Item]) -> list[Item]:
        """Returns the items that lie inside the view, have safe names and meet the token's conditions."""
        inside = [i for i in items if self._is_inside(i.path) and not any(map(NameRules().refusal, i.path))]
        if self._token.allows is None:
            return inside
        paths = [_path_for_conditions(item) for item in inside]
        batches = (paths[at : at + _PATHS_AT_ONCE] for at in range(0, len(paths), _PATHS_AT_ONCE))
        return list(compress(inside, chain.from_iterable(map(self._token.allows, batches))))


def _path_for_conditions(item: Item) -> str:
    """Returns the path as a token's conditions see it, with a final slash for a directory."""
    path = b"/".join((b"", *item.path))
    if item.is_directory:
        path += b"/"
    return path.decode(errors="replace")
