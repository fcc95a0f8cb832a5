"""Pure functions that find the latest version which two others both descend from."""

from collections.abc import Sequence

from willowd.merging.meta import MAX_PAST, PAST_SIZE, Kind
from willowd.merging.versions import Version


def short_identity(version: Version) -> bytes:
    return version.identity[:PAST_SIZE]


def lineage(version: Version) -> list[bytes]:
    """Returns the short identities of a version's latest ancestors and of itself, oldest first."""
    past = version.meta.past
    return [*(past[at : at + PAST_SIZE] for at in range(0, len(past), PAST_SIZE)), short_identity(version)]


def common_ancestor(one: Version, other: Version, known: Sequence[Version]) -> bytes | None:
    """Returns the short identity of the latest common ancestor, or None unless it is certain.

    `known` are earlier versions at the path. One whose vector is just what both have seen is the answer.
    """
    counters = dict(other.vector)
    seen_by_both = tuple((key, min(count, counters[key])) for key, count in one.vector if key in counters)
    exact = {short_identity(v) for v in known if v.vector == seen_by_both and v.kind is Kind.FILE}
    if seen_by_both and len(exact) == 1:
        return exact.pop()
    return _where_lineages_part(lineage(one), lineage(other))


def _where_lineages_part(one: list[bytes], other: list[bytes]) -> bytes | None:
    """Returns the last identity that two lineages share.

    An undone edit makes an identity recur, so the lineages are laid side by side from where they begin. A
    full one has lost its beginning, and may begin anywhere in the other.
    """
    answers: set[bytes | None] = set()
    for later, earlier in ((one, other), (other, one)):
        for offset in range(len(earlier) if len(later) > MAX_PAST else 1):
            length = 0
            while length < len(later) and earlier[offset + length : offset + length + 1] == [later[length]]:
                length += 1
            if length:
                answers.add(_last_shared(later[length:], earlier[offset + length :], later[length - 1]))
    return answers.pop() if len(answers) == 1 else None


def _last_shared(one: list[bytes], other: list[bytes], default: bytes) -> bytes | None:
    """Returns the last identity at which parted lineages met again, or None if they disagree on it."""
    in_one, in_other = [i for i in one if i in other], [i for i in other if i in one]
    if not in_one:
        return default
    return in_one[-1] if in_one[-1] == in_other[-1] else None


def past_of_merge(first: Version, others: Sequence[Version]) -> bytes:
    """Returns the past of `first` with the other merged versions added, so that it descends from them too."""
    past = lineage(first)[:-1]
    for version in others:
        past += [identity for identity in lineage(version) if identity not in past]
    return b"".join(past[-MAX_PAST:])
