"""Cuts a long list of results down to the rows that the page shows."""

from collections.abc import Sequence
from typing import Annotated, Any

from msgspec import Meta, Struct
from msgspec.structs import replace

from willowd.commands.browsing import PAGE_ITEMS
from willowd.commands.request import Request

# Where a command can stop early, only this many rows are counted from the start of the page.
ROWS_COUNTED = 1000


class Rows(Struct, frozen=True):
    """One page of a list. `total` counts the rows of all pages."""

    items: Sequence[object]
    start: int
    total: int
    has_more: bool  # The counting stopped at `total`.


class Window(Struct, frozen=True, forbid_unknown_fields=True):
    """Asks for one page of the rows whose path contains `find`."""

    start: Annotated[int, Meta(ge=0, le=2**30)] = 0
    find: str = ""
    backwards: bool = False

    def narrow(self, request: Request[Any]) -> Request[Any]:
        """Returns the request with a `limit`, if it takes one and the rows need no searching."""
        if self.find or not hasattr(request, "limit"):
            return request
        return replace(request, limit=self.start + ROWS_COUNTED + 1)

    def cut(self, request: Request[Any], rows: Sequence[object]) -> Rows:
        """Returns the page, given the request that `narrow` returned and its result."""
        has_more = len(rows) == getattr(request, "limit", None)
        if wanted := self.find.casefold():
            rows = [row for row in rows if wanted in (getattr(row, "path", None) or "").casefold()]
        if self.backwards:
            rows = rows[::-1]
        start = max(0, min(self.start, (len(rows) - 1) // PAGE_ITEMS * PAGE_ITEMS))
        return Rows(rows[start : start + PAGE_ITEMS], start, len(rows) - has_more, has_more)
