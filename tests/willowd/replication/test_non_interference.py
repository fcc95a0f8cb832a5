"""With randomness fixed, what a peer is sent does not depend on anything that it may not read."""

import pathlib
import random
import tempfile

from hypothesis import example, given, settings
from hypothesis import strategies as st

from capabilities.areas import Area
from capabilities.keys import digest
from protocol.messages import Answer, Chunk, Compare, Missing, Ready, Recall, Recalled
from tests.support.rogue import Rogue
from tests.support.world import DAY, START, World
from willowd.commands import files, grants, groups, revoking, spaces
from willowd.formats.tickets import parse_ticket

RECIPES = Area(path=(b"recipes",))
CONTENTS = [b"", b"soup", b"bread", b"secret"]
NEIGHBOURS = ["a", "recipe", "recipes2/x", "recipes.txt", "recipes\x01", "z/recipes/x", "zz"]

contents = st.sampled_from(CONTENTS)
# Up to 40, to reach past the size at which a range is split.
inside = st.integers(0, 40).flatmap(lambda count: st.lists(contents, min_size=count, max_size=count))
places = st.sampled_from([f"notes/{name}" for name in NEIGHBOURS] + ["other/recipes/x"])
outside = st.lists(st.tuples(places, st.none() | contents), max_size=12)


def change(alice, changes):
    for target, content in changes:
        if content is not None:
            alice.put(target, content)
        elif alice.ls(target):
            files.rm(alice.device, target, recursive=True)


def share_and_take_back(alice, changes, name):
    for number, (target, _) in enumerate(changes):
        group = groups.create(alice.device, f"{name}{number}").result
        grants.grant(alice.device, target, group, True, None)
        if number:
            revoking.revoke(alice.device, target.partition("/")[0], group)


def transcript(inside_files, before, during):
    with tempfile.TemporaryDirectory() as root, World(pathlib.Path(root)) as world:
        alice, bob = world.node("alice"), world.node("bob")
        for name in ("notes", "other"):
            spaces.create(alice.device, name, None)
        grant, namespace = parse_ticket(alice.grant("notes/recipes", bob)).grant, alice.space.namespace
        change(alice, before[::2])
        world.now = START + DAY
        change(alice, [(f"notes/recipes/{n}", content) for n, content in enumerate(inside_files)])
        change(alice, before[1::2])
        share_and_take_back(alice, before[:2], "before")

        world.now = START + 2 * DAY
        alice.restart()
        alice.random.setstate(random.Random(0).getstate())
        reader = Rogue(alice).enter(bob.key, grant)
        reader.say(Answer(()))
        for area in (RECIPES, Area(), Area(path=(b"zz",))):
            reader.say(Compare(reader.span(namespace, area), bytes(32)))
            reader.list(namespace, area)
        # It knows every hash, and the id of an outside entry if there is one.
        outside_id = next((entry.id for entry in alice.entries_at("zz")), bytes(32))
        for entry_id in [outside_id, *(digest(signed.entry) for signed in reader.entries[:2])]:
            for content in CONTENTS:
                reader.fetch(entry_id, digest(content))
        change(alice, during)
        share_and_take_back(alice, during[:2], "during")
        reader.pump()
        world.now = START + 3 * DAY
        alice.put("notes/recipes/live", "bread")
        reader.pump()
        reader.fetch(alice.entries_at("recipes/live")[0].id, digest(b"bread"))
        assert reader.ending is None
        assert {Chunk, Missing, Ready} <= {type(message) for message in reader.heard}
        return reader.wire


@settings(max_examples=25)
@given(inside, outside, outside)
@example([b"soup"] * 40, [("notes/zz", b"secret"), ("notes/recipes2/x", b"soup")], [("notes/a", b"bread")])
def test_a_reader_is_sent_the_same_bytes_whatever_lies_outside_its_area(inside_files, before, during):
    assert transcript(inside_files, before, during) == transcript(inside_files, [], [])


def test_the_transcript_does_depend_on_what_lies_inside():
    assert transcript([b"soup"], [], []) != transcript([b"bread"], [], [])


def recall_transcript(early, late, others, *, write):
    """What Bob is sent when he asks for every entry that there has ever been.

    `early` is replaced before his first proof and `late` after it. `others` are changes outside his area.
    """
    with tempfile.TemporaryDirectory() as root, World(pathlib.Path(root)) as world:
        alice, bob = world.node("alice"), world.node("bob")
        for name in ("notes", "other"):
            spaces.create(alice.device, name, None)
        grant = parse_ticket(alice.grant("notes/recipes", bob, write=write)).grant
        asked = []

        def put(target, content):
            alice.put(target, content)
            asked.append(next(alice.store.entries.since(alice.store.entries.last_seq() - 1)).id)

        def enter():
            alice.random.setstate(random.Random(0).getstate())
            peer = Rogue(alice).enter(bob.key, grant)
            peer.say(Answer(()))
            return peer

        put("notes/recipes/soup", early)
        put("notes/recipes/soup", late)
        enter()
        put("notes/recipes/soup", b"last")
        for target, content in others:
            put(target, content or b"gone")
            put(target, b"later")
        world.now = START + DAY
        peer = enter()
        # The current record names the hashes of its forerunners, so only the answers are compared.
        start = len(peer.wire)
        peer.say(*map(Recall, [*asked, *[bytes(32)] * 30][:30]))
        assert peer.ending is None
        pieces = [message.piece for message in peer.heard if isinstance(message, Recalled)]
        assert list(filter(None, pieces)) == ([late, b"last"] if write else [])
        return peer.wire[start:]


@settings(max_examples=6)
@given(contents, outside, st.booleans())
@example(b"secret", [("notes/zz", b"secret"), ("other/recipes/x", b"soup")], True)
@example(b"secret", [("notes/zz", b"secret")], False)
def test_old_versions_that_a_peer_may_not_have_change_nothing_that_it_is_sent(early, others, write):
    late = b"soup" if write else early + b"!"
    plain = recall_transcript(b"plain", b"soup", [], write=write)
    assert recall_transcript(early, late, others, write=write) == plain
