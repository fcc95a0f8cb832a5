"""The differences between two lists of lines, found with a bounded amount of work."""

from collections import Counter
from collections.abc import Iterator, Sequence
from difflib import Match, SequenceMatcher
from itertools import accumulate

from msgspec import Struct

# One comparison looks at this many pairs of lines at most, which takes a second or two.
MAX_DIFF_STEPS = 10_000_000
_CONTEXT = 3


class TooDifferent(Exception):
    """The comparison would take too long."""


class Edit(Struct, frozen=True):
    """The old lines from `start` up to `end` are replaced by `lines`."""

    start: int
    end: int
    lines: tuple[str, ...]

    @property
    def growth(self) -> int:
        return len(self.lines) - (self.end - self.start)


class _Matcher(SequenceMatcher[str]):
    """A matcher that counts its work, since difflib takes cubic time at worst."""

    def __init__(self, old: Sequence[str], new: Sequence[str], steps: int, *, is_rough: bool) -> None:
        super().__init__(None, old, new, autojunk=is_rough)
        counts, popular = Counter(new), vars(self)["bpopular"]
        self._cost = [0, *accumulate(2 + (0 if line in popular else counts[line]) for line in old)]
        self.steps = steps

    def find_longest_match(
        self, alo: int = 0, ahi: int | None = None, blo: int = 0, bhi: int | None = None
    ) -> Match:
        self.steps -= self._cost[-1 if ahi is None else ahi] - self._cost[alo]
        if self.steps < 0:
            raise TooDifferent
        return super().find_longest_match(alo, ahi, blo, bhi)

    def differences(self) -> list[tuple[int, int, int, int]]:
        return [(i, j, k, m) for tag, i, j, k, m in self.get_opcodes() if tag != "equal"]


def edits(old: Sequence[str], new: Sequence[str]) -> list[Edit]:
    """Returns the edits that turn `old` into `new`, in order. Raises `TooDifferent`."""
    head = _count_equal(old, new)
    tail = _count_equal(old[head:][::-1], new[head:][::-1])
    old, new = old[head : len(old) - tail], new[head : len(new) - tail]
    # The first pass skips frequent lines, such as empty ones. The second matches them in each difference.
    rough = _Matcher(old, new, MAX_DIFF_STEPS, is_rough=True)
    differences, found = rough.differences(), []
    steps = rough.steps
    for start, end, new_start, new_end in differences:
        lines, at = new[new_start:new_end], head + start
        fine = _Matcher(old[start:end], lines, steps, is_rough=False)
        found += [Edit(at + i, at + j, tuple(lines[k:m])) for i, j, k, m in fine.differences()]
        steps = fine.steps
    return found


def unified(old: Sequence[str], changes: Sequence[Edit]) -> Iterator[str]:
    """Yields the lines of a unified diff, without its heading."""
    hunks: list[list[Edit]] = []
    for edit in changes:
        if not hunks or edit.start - hunks[-1][-1].end > 2 * _CONTEXT:
            hunks.append([])
        hunks[-1].append(edit)
    shift = 0
    for hunk in hunks:
        at, end = max(0, hunk[0].start - _CONTEXT), min(len(old), hunk[-1].end + _CONTEXT)
        growth = sum(edit.growth for edit in hunk)
        yield f"@@ -{_span(at, end - at)} +{_span(at + shift, end - at + growth)} @@"
        shift += growth
        for edit in hunk:
            yield from (f" {line}" for line in old[at : edit.start])
            yield from (f"-{line}" for line in old[edit.start : edit.end])
            yield from (f"+{line}" for line in edit.lines)
            at = edit.end
        yield from (f" {line}" for line in old[at:end])


def _span(start: int, length: int) -> str:
    return f"{start + 1 if length else start},{length}"


def _count_equal(one: Sequence[str], other: Sequence[str]) -> int:
    """Returns the number of lines with which both begin."""
    pairs = enumerate(zip(one, other, strict=False))
    return next((number for number, (a, b) in pairs if a != b), min(len(one), len(other)))
