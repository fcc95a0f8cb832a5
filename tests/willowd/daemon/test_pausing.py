"""Nothing of a paused space passes, and nothing is lost."""

import pytest

from protocol.errors import NoSharedSpace
from tests.support.bearers import ask
from tests.support.world import DAY, Meeting, at_rest, meet, meet_all
from willowd.commands import files, links, packing, pausing, spaces
from willowd.commands.registry.files import Put
from willowd.commands.registry.machine import Pause, Resume, Sync
from willowd.commands.registry.sharing import Redeem, Share
from willowd.commands.request import Context
from willowd.daemon.serving import serving
from willowd.errors import UserError
from willowd.formats.addresses import Address, Network
from willowd.reports.status import DaemonReport

LOOPBACK = Network(Address("127.0.0.1", 0), discovery=False)


def run(node, request, body=None):
    return " ".join(request.perform(Context(node.device, DaemonReport(), body, print)).hints)


def with_a_second_space(alice, bob):
    spaces.create(alice.device, "other", None, False)
    bob.join(alice.grant("other", bob))


def test_a_pause_lasts_over_a_restart_and_leaves_other_spaces_and_the_peers_access_alone(any_world):
    alice, bob = any_world.pair({"dir/a": "1", "gone": "1"})
    with_a_second_space(alice, bob)
    assert "all of notes, not only notes/dir" in run(alice, Pause(str(alice.folder / "dir")))
    alice.restart()
    alice.write("hers", "2")
    (alice.folder / "gone").unlink()
    bob.write("dir/a", "3")
    alice.put("other/b", "4")
    meet(alice, bob)
    assert (alice.files(), bob.files()) == ({"dir/a": "1", "hers": "2"}, {"dir/a": "3", "gone": "1"})
    assert (bob.cat("other/b"), bob.problems()) == (b"4", {})
    run(alice, Resume())
    assert at_rest(alice, bob)
    assert alice.files() == bob.files() == {"dir/a": "3", "hers": "2"}


def test_a_pause_ends_an_open_connection(world):
    alice, bob = world.pair()
    meeting = Meeting(alice, bob).run()
    run(alice, Pause())
    alice.put("notes/a", "1")
    assert meeting.run().ending is not None
    meeting.close()
    assert isinstance(meet(bob, alice).ending, NoSharedSpace)
    assert (bob.ls(), bob.problems()) == ([], {})


def test_what_has_arrived_waits_while_commands_still_write(any_world):
    alice, bob = any_world.pair({"edited": "1", "deleted": "1", "both": "1", "own": "1"})
    bob.write_all({"edited": "2", "both": "his"})
    (bob.folder / "deleted").unlink()
    bob.scan()
    meeting = Meeting(alice, bob)
    alice.work, work = lambda: None, alice.work
    meeting.run(20)
    alice.work = work
    run(alice, Pause("notes"))
    meeting.close()
    alice.write("both", "hers")
    assert "notes is paused" in run(alice, Put("notes/new/put"), [b"3"])
    files.rm(alice.device, "notes/own", False)
    alice.scan()
    assert alice.files() == {"edited": "1", "deleted": "1", "both": "hers", "new/put": "3"}
    run(alice, Resume("notes"))
    meet(alice, bob)
    assert alice.files() == bob.files()
    assert sorted(alice.files().values()) == ["2", "3", "hers", "his"]


def test_one_space_is_resumed_from_a_pause_of_everything(world):
    alice, bob = world.pair()
    with_a_second_space(alice, bob)
    run(alice, Pause())
    assert "still paused: other" in run(alice, Resume("notes"))
    assert {space.name: space.paused for space in alice.status().spaces} == {"notes": False, "other": True}
    assert "not paused" in run(alice, Resume("notes"))


def test_a_revocation_made_during_a_pause_holds_after_it(world):
    alice, bob = world.pair()
    run(alice, Pause())
    alice.revoke(bob)
    alice.write("secret", "1")
    run(alice, Resume())
    meet(alice, bob)
    assert (bob.files(), bob.status().spaces[0].grants[0].state) == ({}, "revoked")


def test_a_pause_does_not_use_up_the_wait_for_a_mirror_with_an_expired_writers_work(sealed_world):
    alice = sealed_world.owner()
    bob = sealed_world.member("bob", alice, write=True, lifetime=DAY)
    mirror, reader = sealed_world.mirror(alice), sealed_world.member("reader", alice)
    meet_all(alice, bob, mirror, reader)
    bob.write("report", "on time")
    meet(bob, mirror)
    sealed_world.now += 2 * DAY
    meet(alice, reader)
    run(alice, Pause())
    sealed_world.now += 10 * DAY
    alice.work()
    run(alice, Resume())
    alice.work()
    meet(alice, mirror)
    assert (alice.files(), mirror.problems()) == ({"report": "on time"}, {})


def test_links_and_packs_wait_for_the_end_of_a_pause(world):
    alice, bob = world.pair({"a": "1"})
    alice.store.links.note_gateway("http://test")
    path = links.link(alice.device, "notes/a", None, "short").result.removeprefix("http://test")
    pausing.pause(alice.device, "notes")
    assert ask(alice, "GET", path).status == 503
    with pytest.raises(UserError, match="notes is paused"):
        packing.pack(alice.device, "notes", str(world.root / "pack"), bob.id)
    run(alice, Resume())
    assert ask(alice, "GET", path).status == 200


async def test_a_paused_daemon_refuses_to_sync_or_share_and_troubles_no_peer(world):
    alice, bob = world.pair()
    async with (
        serving(alice.device, LOOPBACK, watch=False) as hers,
        serving(bob.device, LOOPBACK, watch=False) as his,
    ):
        await hers.perform(Pause("notes"))
        alice.write("a", "1")
        with pytest.raises(UserError, match="is paused"):
            await hers.perform(Sync([], 60))
        with pytest.raises(UserError, match="is paused"):
            await hers.perform(Share(False, None, target="notes"))
        code = (await his.perform(Share(False, None, target="notes"))).code
        await hers.perform(Pause())
        for request in (Share(False, None, str(world.root)), Redeem(code, None, str(world.root))):
            with pytest.raises(UserError, match="this device is paused"):
                await hers.perform(request)
        logged = len(alice.log())
        result = await his.daemon.peers.serve(
            await his.daemon.transport.dial(hers.daemon.address), dialler=True
        )
        assert (result.peer, his.daemon.report().problems, len(alice.log())) == (None, [], logged)
        await hers.perform(Resume())
        await hers.sync([his.daemon.address], 60)
    assert bob.files() == {"a": "1"}
