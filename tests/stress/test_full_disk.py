"""A disk that fills during a transfer. Mounting a small one takes root."""

from tests.support.faults import small_disk
from tests.support.world import Meeting, meet, noise, tree

MIB = 2**20


def test_a_full_disk_keeps_the_old_file_stops_no_other_and_the_transfer_resumes(world):
    alice, bob = world.owner({"big": "old", "medium": "old"}), world.node("bob")
    with small_disk(bob.folder, "8m"):
        bob.join(alice.grant("notes", bob), bob.folder)
        meet(alice, bob)
        alice.write("big", noise(6 * MIB))
        alice.scan()
        meeting = Meeting(alice, bob)
        while meeting.sent[alice] <= MIB:
            meeting.turn()
        assert meeting.sent[alice] < 4 * MIB
        bob.write("ballast~", bytes(4 * MIB))
        assert not meeting.run().exchanges[0].whole
        meeting.close()
        assert bob.files()["big"] == "old"
        assert "No space left" in bob.problems()["big"]

        (bob.folder / "ballast~").write_bytes(bytes(3 * MIB))
        alice.write("medium", "new")
        meet(alice, bob)
        assert (bob.files()["big"], bob.files()["medium"]) == ("old", "new")

        (bob.folder / "ballast~").unlink()
        assert meet(alice, bob).sent[alice] < 3 * MIB
        assert (tree(bob.folder), bob.problems()) == (tree(alice.folder), {})
