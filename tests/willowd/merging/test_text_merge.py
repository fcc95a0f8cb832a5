"""Diffs, three-way merges and the search for the common version, on bytes alone."""

import codecs
import random

import pytest

from willowd.merging import base_search, line_diff
from willowd.merging.ancestry import common_ancestor, short_identity
from willowd.merging.base_search import SearchTooLong, find_base
from willowd.merging.line_diff import TooDifferent, edits, unified
from willowd.merging.meta import MAX_PAST, Kind, Meta
from willowd.merging.text import read_texts
from willowd.merging.text_merge import Unmergeable, merge_texts
from willowd.merging.versions import Version


def merged(base, one, other):
    results = {merge_texts(*read_texts([base, *pair])).to_bytes() for pair in ((one, other), (other, one))}
    [result] = results
    return result


def rebuilt(base, one, other, *, knows_size=True):
    return find_base(*read_texts([one, other]), len(base) if knows_size else None, base.__eq__)


def utf16(text):
    return codecs.BOM_UTF16_LE + text.encode("utf-16-le")


MERGES = {
    "apart": (b"a\nb\nc\n", b"A\nb\nc\n", b"a\nb\nC\n", b"A\nb\nC\n"),
    "adjacent": (b"a\nb\nc\n", b"A\nb\nc\n", b"a\nB\nc\n", b"A\nB\nc\n"),
    "alternating": (b"a\nb\nc\n", b"A\nb\nC\n", b"a\nB\nc\n", b"A\nB\nC\n"),
    "adjacent deletions": (b"a\nb\nc\n", b"b\nc\n", b"a\nc\n", b"c\n"),
    "edit and append": (b"a\nb\n", b"a\nB\n", b"a\nb\nc\n", b"a\nB\nc\n"),
    "crlf": (b"a\r\nb\r\n", b"A\r\nb\r\n", b"a\r\nB\r\n", b"A\r\nB\r\n"),
    "one changes endings": (b"a\nb\n", b"A\r\nb\r\n", b"a\nb\nc\n", b"A\r\nb\r\nc\r\n"),
    "mixed endings": (b"a\r\nb\nc\n", b"A\r\nb\nc\n", b"a\r\nb\nC\n", b"A\r\nb\nC\n"),
    "no final newline": (b"a\nb", b"a\nB", b"a\nb\nc", b"a\nB\nc"),
    "both add the final newline": (b"a\nb", b"A\nb\n", b"a\nB\n", b"A\nB\n"),
    "one adds a mark": (b"a\nb\n", b"\xef\xbb\xbfa\nB\n", b"A\nb\n", b"\xef\xbb\xbfA\nB\n"),
    "utf-16": tuple(map(utf16, ("\u010a\r\nb", "\u0a0d\r\nb", "\u010a\r\nB", "\u0a0d\r\nB"))),
    "one changes encoding": (b"a\nb\n", utf16("A\nb\n"), "a\né\n".encode(), utf16("A\né\n")),
    "latin-1": (b"\xe9\nb\n", b"\xe8\nb\n", b"\xe9\nB\n", b"\xe8\nB\n"),
}


@pytest.mark.parametrize("case", MERGES)
def test_edits_to_different_lines_are_joined_and_give_back_their_common_version(case):
    base, one, other, expected = MERGES[case]
    assert merged(base, one, other) == expected
    assert rebuilt(base, one, other) == rebuilt(base, other, one, knows_size=False) == base


def test_an_edit_that_both_have_made_is_made_once():
    assert merged(b"a\nb\nc\nd\n", b"x\na\nb\nc\nD\n", b"x\na\nB\nc\nd\n") == b"x\na\nB\nc\nD\n"


@pytest.mark.parametrize(
    ("base", "one", "other", "cause"),
    [
        (b"a\nb\n", b"a\nx\n", b"a\ny\n", "clash at line 2"),
        (b"a\nb\n", b"a\nx\n", b"a\n", "clash at line 2"),
        (b"a\n", b"a\nx\n", b"a\ny\n", "both add lines after line 1"),
        (b"", b"x\n", b"y\n", "both add lines at the top"),
        (b"a\nb\nc\n", b"a\nx\nb\nc\n", b"c\n", "clash"),
        # Each has removed one of the equal lines, and nothing says whether it is the same one.
        (b"a\n-\n-\n-\nb\n", b"A\n-\n-\nb\n", b"a\n-\n-\nB\n", "clash"),
        (b"a\nb\n", b"\xe9\nb\n", "a\né\n".encode(), "different encodings"),
        (b"a\nb\n", b"\xe9\nb\n", utf16("a\nB\n"), "different encodings"),
    ],
)
def test_a_doubtful_merge_is_refused(base, one, other, cause):
    for pair in ((one, other), (other, one)):
        with pytest.raises(Unmergeable, match=cause):
            merge_texts(*read_texts([base, *pair]))


@pytest.mark.parametrize(
    "data", [b"a\0b\n", b"%PDF-1.4\n", codecs.BOM_UTF16_LE + b"a", b"\x89PNG\r\n\x1a\n\1"]
)
def test_a_binary_file_is_not_text(data):
    assert read_texts([b"a\n", data]) is None


def test_random_edits_merge_as_a_model_that_knows_who_changed_which_line():
    """Each old line is left alone, or replaced, deleted or followed by a new line on one side or on both."""
    outcomes = set()
    for seed in range(400):
        rng, sides, expected, clashes = random.Random(seed), ([], []), [], False
        base = [f"line {n}" for n in range(rng.randint(1, 14))]
        for line in base:
            acts = [[f"{line} by {n}"] if rng.random() < 0.12 else [line] for n in range(2)]
            if acts == [[line], [line]] and rng.random() < 0.2:
                acts[rng.randrange(2)] = rng.choice([[], [line, f"after {line}"]])
            clashes |= [line] not in acts
            expected += acts[acts[0] == [line]]
            for side, act in zip(sides, acts, strict=True):
                side += act
        old, one, other, result = (
            "".join(f"{x}\n" for x in lines).encode() for lines in (base, *sides, expected)
        )
        try:
            assert merged(old, one, other) == result and not clashes, seed
            outcomes.add((rebuilt(old, one, other) == old, seed))
        except Unmergeable:
            outcomes.add(("clash" if clashes else "refused", seed))
    kinds = [kind for kind, _ in outcomes]
    assert kinds.count("clash") > 20 and kinds.count(True) > 300
    # A long run of neighbouring edits from both sides may hide their common version, which loses nothing.
    assert kinds.count(False) < len(kinds) / 50 and "refused" not in kinds


def test_many_edits_on_each_side_are_rebuilt_and_too_many_end_the_search(monkeypatch):
    lines = [b"line %d\n" % n for n in range(600)]

    def edited(numbers):
        return b"".join(b"!" * (1 + n % 7) + line if n in numbers else line for n, line in enumerate(lines))

    base = b"".join(lines)
    assert rebuilt(base, edited(range(0, 600, 6)), edited({303})) == base
    monkeypatch.setattr(base_search, "MAX_SEARCH_STEPS", 20_000)
    with pytest.raises(SearchTooLong):
        rebuilt(base, edited(range(0, 600, 6)), edited(range(3, 600, 6)))


def test_a_diff_has_context_and_ends_at_its_limit(monkeypatch):
    old = list("abcdefghijklm")
    new = ["x", *old[:11], "m"]
    assert (
        "|".join(unified(old, edits(old, new)))
        == "@@ -1,3 +1,4 @@|+x| a| b| c|@@ -9,5 +10,4 @@| i| j| k|-l| m"
    )
    monkeypatch.setattr(line_diff, "MAX_DIFF_STEPS", 10_000)
    with pytest.raises(TooDifferent):
        edits(["a", "b"] * 90, ["b", "a", "a"] * 60)


def with_lineage(names):
    versions = [Version(Meta(Kind.LINK, detail=name.encode())) for name in names]
    past = b"".join(map(short_identity, versions[:-1][-MAX_PAST:]))
    return Version(Meta(Kind.LINK, detail=names[-1].encode(), past=past))


@pytest.mark.parametrize(
    ("one", "other", "common"),
    [
        ("oa", "obc", "o"),
        ("oxo", "oxy", "x"),  # One side has undone an edit that both had.
        ("obam", "obc", "b"),
        ("oab", "obc", "b"),
        ("0123456789abcdefgX", "0123456789abcdefgYZW", "g"),
        ("o0123456789abcdefg", "oX", None),
        ("oxya", "oyxb", None),
        ("a", "b", None),
    ],
)
def test_the_common_version_is_where_two_lineages_part(one, other, common):
    expected = common and short_identity(with_lineage(common))
    assert common_ancestor(with_lineage(one), with_lineage(other), []) == expected
    assert common_ancestor(with_lineage(other), with_lineage(one), []) == expected
