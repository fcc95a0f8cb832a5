"""Rebuilds the version that two edited texts began from, when no device has kept its content.

Where the edits do not clash, one of the two texts still has the old lines at each difference. So the old
version is among the mixtures of the two, and its hash tells which it is. Its size, if known, rules out most.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from itertools import product

from msgspec import Struct

from willowd.merging.line_diff import edits
from willowd.merging.text import Style, Text

# The search is tried for texts that differ in at most this many places, which bounds its tables.
MAX_DIFFERENCES = 256
# Each of its two rounds takes at most this many steps, which is two or three seconds.
MAX_SEARCH_STEPS = 3_000_000
# Hashing a candidate counts as this many steps, and one more for each so many of its bytes.
_STEPS_TO_HASH = 20
_BYTES_IN_A_STEP = 512
# A difference is taken apart into neighbouring edits if that can be done in at most this many ways.
_MAX_SPLITS = 512
# One of up to this many lines is taken apart in every way, which are fewer than that.
_SHORT_DIFFERENCE = 6
# A difference that is taken apart is as unlikely as this many changes of side.
_SPLIT_COST = 2


class SearchTooLong(Exception):
    """The search has reached its limit before trying every mixture."""


class _Side(Enum):
    ONE = auto()
    OTHER = auto()
    BOTH = auto()


class _Difference(Struct, frozen=True):
    """A place where the texts differ, with the equal lines before it."""

    before: Sequence[str]
    one: tuple[str, ...]
    other: tuple[str, ...]

    def splits(self) -> set[tuple[str, ...]]:
        """Returns what the old lines may be if each text has edited a part of this place."""
        one, other, found = self.one, self.other, set[tuple[str, ...]]()
        if len(one) + len(other) <= _SHORT_DIFFERENCE:
            found = _interleavings(one, other)
        elif 2 * (len(one) + 1) * (len(other) + 1) <= _MAX_SPLITS:
            for i, j in product(range(len(one) + 1), range(len(other) + 1)):
                found |= {one[:i] + other[j:], other[:j] + one[i:]}
        elif len(one) + len(other) <= _MAX_SPLITS:
            # In a long place, one text's edit is taken to have kept the number of lines.
            for first, second in ((one, other), (other, one)):
                found |= {first[:i] + second[i:] for i in range(len(first) + 1)}
        if len(one) == len(other) and 2 ** len(one) <= _MAX_SPLITS:
            found.update(product(*zip(one, other, strict=True)))
        return found - {one, other}


def _interleavings(one: tuple[str, ...], other: tuple[str, ...]) -> set[tuple[str, ...]]:
    """Returns each sequence of some of the lines of both, in which those of either keep their order."""
    found: set[tuple[str, ...]] = {()}
    for first, second in ((one, other), (other, one)):
        for at, line in enumerate(first):
            found.update((line, *rest) for rest in _interleavings(first[at + 1 :], second))
    return found


def find_base(one: Text, other: Text, size: int | None, is_base: Callable[[bytes], bool]) -> bytes | None:
    """Returns the mixture of two texts that `is_base` accepts, or None if there is none.

    Raises `SearchTooLong` or `TooDifferent` at a limit.
    """
    differences, at = [], 0
    for edit in edits(one.lines, other.lines):
        lines = tuple(one.lines[edit.start : edit.end])
        differences.append(_Difference(one.lines[at : edit.start], lines, edit.lines))
        at = edit.end
    if len(differences) > MAX_DIFFERENCES:
        raise SearchTooLong
    for with_splits in (False, True):
        budget = _Budget()
        mixers = [
            _Mixer(differences, one.lines[at:], style, size, budget, with_splits=with_splits)
            for style in _styles(one.style, other.style)
        ]
        # People edit in runs, so the mixtures that change sides least often come first.
        costs = range((_SPLIT_COST if with_splits else 1) * len(differences) + 1)
        try:
            for cost, mixer in product(costs, mixers):
                if (found := next(filter(is_base, mixer.mixtures(cost)), None)) is not None:
                    return found
        except SearchTooLong:
            if with_splits:
                raise
    return None


def _styles(one: Style, other: Style) -> list[Style]:
    mixed = product((one.mark, other.mark), (one.newline, other.newline), (True, False))
    endings = (one.ends_in_newline, other.ends_in_newline)
    # An editor may have added the last newline on both devices.
    styles = dict.fromkeys(Style(*fields) for fields in mixed)
    return sorted(styles, key=lambda style: style.ends_in_newline not in endings)


class _Budget:
    def __init__(self) -> None:
        self._steps = MAX_SEARCH_STEPS

    def spend(self, steps: int) -> None:
        self._steps -= steps
        if self._steps < 0:
            raise SearchTooLong


class _Mixer:
    """Yields the mixtures in one style, and owns the table of the sizes that they can reach."""

    def __init__(
        self,
        differences: Sequence[_Difference],
        tail: Sequence[str],
        style: Style,
        size: int | None,
        budget: _Budget,
        *,
        with_splits: bool,
    ) -> None:
        self._style = style
        self._budget = budget
        self._highest_cost = _SPLIT_COST if with_splits else 1
        self._equal = [self._encode(lines) or b"" for lines in (*(d.before for d in differences), tail)]
        self._choices: list[list[tuple[_Side, bytes]]] = []
        for difference in differences:
            options = [(_Side.ONE, difference.one), (_Side.OTHER, difference.other)]
            if with_splits:
                options += [(_Side.BOTH, lines) for lines in sorted(difference.splits())]
            encoded = ((side, self._encode(lines)) for side, lines in options)
            self._choices.append([(side, data) for side, data in encoded if data is not None])
        self._size = None
        if size is not None:
            self._size = size + style.unwritten - len(style.mark) - sum(map(len, self._equal))
        self._reachable = self._reachable_sizes()

    def mixtures(self, cost: int) -> Iterator[bytes]:
        """Yields the mixtures that change sides exactly this often, and have the right size."""
        if self._can_reach(0, self._size):
            yield from self._extend([], _Side.BOTH, cost, self._size)

    def _extend(self, chosen: list[bytes], last: _Side, cost: int, size: int | None) -> Iterator[bytes]:
        """Yields the mixtures that begin with `chosen`, and whose rest has this cost and size."""
        done = len(chosen)
        if done == len(self._choices):
            if cost == 0:
                yield self._assemble(chosen)
            return
        self._budget.spend(len(self._choices[done]))
        most_to_come = self._highest_cost * (len(self._choices) - done - 1)
        for side, data in self._choices[done]:
            left = cost - (_SPLIT_COST if side is _Side.BOTH else last not in (side, _Side.BOTH))
            rest = None if size is None else size - len(data)
            if 0 <= left <= most_to_come and self._can_reach(done + 1, rest):
                chosen.append(data)
                yield from self._extend(chosen, side, left, rest)
                chosen.pop()

    def _assemble(self, chosen: list[bytes]) -> bytes:
        pieces = [b""] * (2 * len(chosen) + 1)
        pieces[::2], pieces[1::2] = self._equal, chosen
        body = b"".join(pieces)
        self._budget.spend(_STEPS_TO_HASH + len(body) // _BYTES_IN_A_STEP)
        return self._style.mark + body[: max(0, len(body) - self._style.unwritten)]

    def _reachable_sizes(self) -> list[bytes]:
        """Returns, for each difference, a bitmap of the sizes that it and those after it can add up to."""
        if self._size is None or self._size < 0:
            return []
        bits, bitmaps = 1, [b"\1"]
        for choices in reversed(self._choices):
            after, bits = bits, 0
            for length in {len(data) for _, data in choices}:
                self._budget.spend(len(bitmaps[-1]) // _BYTES_IN_A_STEP)
                bits |= after << length
            bitmaps.append(bits.to_bytes(bits.bit_length() // 8 + 1, "little"))
        return bitmaps[::-1]

    def _can_reach(self, first: int, size: int | None) -> bool:
        if size is None or size < 0:
            return size is None
        bitmap = self._reachable[first]
        return size // 8 < len(bitmap) and bool(bitmap[size // 8] >> size % 8 & 1)

    def _encode(self, lines: Sequence[str]) -> bytes | None:
        """Returns the lines in this style, or None if its encoding cannot hold them."""
        try:
            data = self._style.encode(lines)
        except UnicodeError:
            return None
        self._budget.spend(len(lines) // 4 + len(data) // 32)
        return data
