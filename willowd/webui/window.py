"""Cuts a long list of results down to the rows that the page shows."""

from collections.abc import Sequence

from msgspec import Struct

from willowd.commands.browsing import PAGE_ITEMS


class Rows(Struct, frozen=True):
    """One page of a list. `total` counts the rows of all pages."""

    items: Sequence[object]
    start: int
    total: int


class Window(Struct, frozen=True, forbid_unknown_fields=True):
    """Asks for one page of the rows whose path contains `find`."""

    start: int = 0
    find: str = ""
    backwards: bool = False

    def cut(self, rows: Sequence[object]) -> Rows:
        if wanted := self.find.casefold():
            rows = [row for row in rows if wanted in (getattr(row, "path", None) or "").casefold()]
        if self.backwards:
            rows = rows[::-1]
        start = max(0, min(self.start, (len(rows) - 1) // PAGE_ITEMS * PAGE_ITEMS))
        return Rows(rows[start : start + PAGE_ITEMS], start, len(rows))
