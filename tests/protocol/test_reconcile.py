import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from capabilities.areas import Area
from capabilities.fingerprints import flat_summary
from capabilities.keys import digest
from capabilities.tokens import SignedEntry
from protocol import limits
from protocol.errors import PeerError
from protocol.messages import Answer, Chunk, Codec, Fetch, Missing, Part, Request, pack_entries
from protocol.reconcile import Puller, Responder
from protocol.transfer import Backlog, Window


class Numbers:
    def __init__(self, numbers):
        self.positions = sorted(b"\x00\x01%07d" % number for number in numbers)

    def ids(self, namespace, area, lower, upper):
        return ((position, digest(position)) for position in self.positions if lower <= position < upper)

    def summarise(self, namespace, area, lower, upper, limit=None):
        return flat_summary(self.ids(namespace, area, lower, upper), limit)

    def entries(self, namespace, area, lower, upper, without):
        held = self.ids(namespace, area, lower, upper)
        return (SignedEntry(b"", position, b"", b"") for position, id_ in held if id_ not in without)


def started(numbers):
    puller = Puller(Numbers(numbers))
    puller.start(bytes(32), Area())
    return puller


def pull(mine, theirs):
    """What arrives, in how many round trips and bytes."""
    puller, responder = started(mine), Responder(Numbers(theirs), pack_entries)
    arrived, rounds, size = [], 0, 0
    while queries := [Codec().encode(query) for query in puller.queries()]:
        rounds += 1
        size += sum(map(len, queries))
        for query in queries:
            responder.take_query(Codec().decode(query))
        while reply := responder.next_reply():
            size += len(Codec().encode(reply))
            if isinstance(reply, Answer):
                puller.take_answer(reply)
            else:
                arrived += [int(signed.entry[2:]) for signed in reply.unpack()]
    assert puller.finished
    return arrived, rounds, size


@given(st.integers(), st.integers(0, 3000), st.floats(0, 1), st.floats(0, 1))
def test_the_asker_gets_all_that_it_lacks_and_nothing_twice(seed, count, my_share, their_share):
    draw = random.Random(seed).random
    mine, theirs = ({n for n in range(count) if draw() < share} for share in (my_share, their_share))
    arrived, _, _ = pull(mine, theirs)
    assert theirs - mine <= set(arrived) <= theirs
    assert len(arrived) == len(set(arrived))


def test_equal_sets_cost_one_round_trip():
    arrived, rounds, size = pull(range(20_000), range(20_000))
    assert (arrived, rounds) == ([], 1)
    assert size < 100


def test_one_difference_in_a_large_set_costs_little():
    arrived, rounds, size = pull(set(range(20_000)) - {12_345}, range(20_000))
    assert arrived == [12_345]
    assert rounds <= 4
    assert size < 4000


def test_an_empty_asker_gets_everything_in_one_round_trip():
    assert pull([], range(20_000))[:2] == (list(range(20_000)), 1)


def test_a_peer_cannot_split_for_ever():
    puller = started(range(100))
    with pytest.raises(PeerError, match="does not end"):
        for _ in range(limits.MAX_SPLIT_DEPTH + 1):
            [query] = puller.queries()
            puller.take_answer(Answer((Part(query.span.upper, bytes(32)),)))


def test_answers_must_be_asked_for_and_stay_inside_their_range():
    puller = started(range(100))
    with pytest.raises(PeerError, match="no query"):
        puller.take_answer(Answer(()))
    list(puller.queries())
    with pytest.raises(PeerError, match="out of order"):
        puller.take_answer(Answer((Part(b"b", bytes(32)), Part(b"a", bytes(32)))))


def test_unanswered_queries_and_requests_are_capped():
    responder, backlog, [query] = Responder(Numbers([]), pack_entries), Backlog(), started([]).queries()
    for _ in range(limits.MAX_QUERIES):
        responder.take_query(query)
    with pytest.raises(PeerError, match="too many"):
        responder.take_query(query)
    backlog.take_fetch(Fetch((Request(bytes(32), bytes(32)),) * limits.MAX_REQUESTS))
    with pytest.raises(PeerError, match="too many"):
        backlog.take_fetch(Fetch((Request(bytes(32), bytes(32)),)))


def test_chunks_must_be_asked_for_and_match_their_hashes():
    window = Window()
    for data in (b"one", b"two", b"three"):
        window.ask(bytes(32), digest(data), len(data), data)
    assert len(window.next_fetch().requests) == 3
    assert window.take_reply(Chunk(b"one"))[0] == b"one"
    assert window.take_reply(Missing())[0] == b"two"
    with pytest.raises(PeerError, match="hash"):
        window.take_reply(Chunk(b"other"))
    with pytest.raises(PeerError, match="unasked"):
        window.take_reply(Chunk(b"three"))
