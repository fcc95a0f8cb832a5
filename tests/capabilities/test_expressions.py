import itertools
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from capabilities.errors import Malformed
from capabilities.expressions import MAX_BRACKETS, MAX_IDS, MAX_LENGTH, as_list, holds, parse

IDS = ["a:a", "b:b", "c:c", "ed25519:deadbeef"]
SETS = [set(chosen) for n in range(len(IDS) + 1) for chosen in itertools.combinations(IDS, n)]


def evaluate(text, valid):
    return holds(parse(text), valid.__contains__)


@pytest.mark.parametrize(
    ("text", "valid", "expected"),
    [
        ("ed25519:deadbeef", {"ed25519:deadbeef"}, True),
        ("ed25519:deadbeef", set(), False),
        ("(a:a & b:b) | (c:c & d:d)", {"a:a", "b:b"}, True),
        ("(a:a & b:b) | (c:c & d:d)", {"a:a", "c:c"}, False),
        ("darc:a & ed25519:b | ed25519:c", {"darc:a", "ed25519:b"}, True),
        ("darc:a & ed25519:b | ed25519:c", {"darc:a", "ed25519:c"}, True),
        ("darc:a & ed25519:b | ed25519:c", {"ed25519:b", "ed25519:c"}, False),
        ("darc:a & ed25519:b | ed25519:c", {"darc:a"}, False),
        ("[a:a, b:b, c:c]/2", {"a:a", "c:c"}, True),
        ("[a:a, b:b, c:c]/2", {"b:b", "d:d"}, False),
    ],
)
def test_the_examples_of_the_darc_language(text, valid, expected):
    assert evaluate(text, valid) is expected


def naively(text, valid):
    """Rewrites the text until one digit is left. None if it gets stuck."""

    def threshold(match):
        listed, needed = re.split(" ?, ?", match[1].strip()), int(match[2])
        possible = 0 < needed <= len(listed) == len(set(listed))
        return "TF"[len(valid.intersection(listed)) < needed] if possible else "?"

    an_id = r"(?<![0-9a-z:])[0-9a-z]+:[0-9a-f]+(?![0-9a-z:])"
    text = re.sub(" +", " ", text)
    text = re.sub(rf"\[( ?{an_id}(?: ?, ?{an_id})* ?)\] ?/ ?([0-9])(?![0-9a-z:])", threshold, text)
    text = re.sub(an_id, lambda match: "TF"[match[0] not in valid], text).replace(" ", "")

    def flat(part):
        return "TF"[not all("T" in term for term in part.split("&"))]

    while (reduced := re.sub(r"\(([TF](?:[&|][TF])*)\)", lambda match: flat(match[1]), text)) != text:
        text = reduced
    return flat(text) == "T" if re.fullmatch(r"[TF]([&|][TF])*", text) else None


thresholds = st.builds(
    lambda listed, needed: f"[{', '.join(listed)}]/{needed}",
    st.lists(st.sampled_from(IDS), max_size=4),
    st.integers(0, 4),
)
well_built = st.recursive(
    st.sampled_from(IDS) | thresholds,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("&|"), inner) | inner.map("({})".format)
    ),
    max_leaves=10,
)
jumbled = st.lists(st.sampled_from([*IDS, *"()[],/&| 12:g", "/2"]), max_size=9).map("".join)


@given(well_built | jumbled)
def test_parser_and_evaluator_agree_with_a_naive_model(text):
    if naively(text, set()) is None:
        with pytest.raises(Malformed):
            parse(text)
        return
    verdicts = [evaluate(text, valid) for valid in SETS]
    assert verdicts == [naively(text, valid) for valid in SETS]
    if (listed := as_list(parse(text))) is not None:
        assert verdicts == [not valid.isdisjoint(listed) for valid in SETS]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "a:a b:b",
        "a:g",
        "A:a",
        "[a:a]/0",
        "[a:a, a:a]/2",
        "[a:a, b:b]/3",
        "[a:a, (b:b)]/1",
        "[" + ",".join(f"a:{n}" for n in range(12)) + "]/10",
        "(" * (MAX_BRACKETS + 1) + "a:a" + ")" * (MAX_BRACKETS + 1),
        "(" * 30_000,
        "|".join(["a:a"] * (MAX_IDS + 1)),
        "a:" + "a" * MAX_LENGTH,
    ],
    ids=lambda text: text[:20],
)
def test_what_is_malformed_too_deep_or_too_large_is_refused(text):
    with pytest.raises(Malformed):
        parse(text)


def test_the_largest_expression_is_accepted():
    widest = " | ".join(f"ed25519:{n:064x}" for n in range(MAX_IDS))
    assert len(as_list(parse("(" * MAX_BRACKETS + widest + ")" * MAX_BRACKETS))) == MAX_IDS
