import os

import pytest

from capabilities.areas import Area
from capabilities.grants import root_grant
from capabilities.keys import SecretKey
from capabilities.meadowcap import new_owned_namespace
from protocol import session as session_module
from protocol.errors import NoSharedSpace, PeerError
from protocol.messages import Chunk, Level
from protocol.overlap import Shared
from protocol.session import Session, State

OWNER, ALICE, BOB = (SecretKey(bytes([n]) * 32) for n in (1, 2, 3))
NOTES, PHOTOS = (root_grant(new_owned_namespace(os.urandom), OWNER.public) for _ in range(2))


def grant(key, path, root=NOTES):
    return root.pass_on(OWNER, Area(path=tuple(path.encode().split())), key.public, write=False)


class Pair:
    def __init__(self, alices, bobs, piece=10**9):
        self.piece = piece
        self.alice = Session(ALICE, alices, dialler=True, random=os.urandom, clock=lambda: 0)
        self.bob = Session(BOB, bobs, dialler=False, random=os.urandom, clock=lambda: 0)
        self.events = {self.alice: [], self.bob: []}
        self.order = []

    def run(self):
        for sender, receiver in [(self.alice, self.bob), (self.bob, self.alice)] * 8:
            data = sender.data_to_send()
            for start in range(0, len(data), self.piece):
                events = list(receiver.receive(data[start : start + self.piece]))
                self.events[receiver] += events
                self.order += [receiver] * len(events)
        return self

    def proved_to(self, session):
        return {event.proved.capability for event in self.events[session] if isinstance(event, Shared)}


@pytest.mark.parametrize("piece", [1, 10**9])
def test_holders_of_overlapping_grants_prove_them_and_then_talk(piece):
    pair = Pair([grant(ALICE, "a")], [grant(BOB, "a b")], piece).run()
    assert (pair.alice.peer, pair.bob.peer) == (BOB.public, ALICE.public)
    pair.alice.send(Chunk(b"data"))
    pair.alice.send(Level(3, True))
    assert pair.run().events[pair.bob][-2:] == [Chunk(b"data"), Level(3, True)]


@pytest.mark.parametrize(
    ("alices", "bobs", "first_to_learn"), [("a", "a b", "bob"), ("a b", "a", "alice"), ("a", "a", "bob")]
)
def test_the_shorter_path_is_presented_first_and_the_diallers_on_a_tie(alices, bobs, first_to_learn):
    pair = Pair([grant(ALICE, alices)], [grant(BOB, bobs)]).run()
    assert len(pair.order) == 2
    assert pair.order[0] is getattr(pair, first_to_learn)


@pytest.mark.parametrize("bobs", [[], [grant(BOB, "b")], [grant(BOB, "ab")], [grant(BOB, "a", PHOTOS)]])
def test_strangers_part_with_no_proof(bobs):
    pair = Pair([grant(ALICE, "a")], bobs)
    with pytest.raises(NoSharedSpace):
        pair.run()
    assert pair.order == []


def test_only_overlapping_grants_are_shown():
    alices = [grant(ALICE, "a"), grant(ALICE, "secret"), grant(ALICE, "", PHOTOS)]
    pair = Pair(alices, [grant(BOB, "a b"), grant(BOB, "a c")]).run()
    assert pair.proved_to(pair.bob) == {alices[0].read}
    assert len(pair.proved_to(pair.alice)) == 2


@pytest.mark.parametrize("first", ["alice", "bob"])
def test_a_later_grant_joins_the_open_connection(first):
    pair = Pair([grant(ALICE, "a")], [grant(BOB, "a")]).run()
    later = [(pair.alice, ALICE), (pair.bob, BOB)]
    for session, key in later if first == "alice" else reversed(later):
        pair.events[session] += session.offer([*session.grants, grant(key, "", PHOTOS)])
        pair.run()
    assert grant(BOB, "", PHOTOS).read in pair.proved_to(pair.alice)
    assert grant(ALICE, "", PHOTOS).read in pair.proved_to(pair.bob)


def test_sides_with_no_version_in_common_say_so(monkeypatch):
    pair = Pair([], [])
    list(pair.bob.receive(pair.alice.data_to_send()))
    assert pair.bob.state is State.HELLO
    monkeypatch.setattr(session_module, "VERSIONS", (max(session_module.VERSIONS) + 1,))
    with pytest.raises(PeerError, match="upgrade"):
        pair.run()
