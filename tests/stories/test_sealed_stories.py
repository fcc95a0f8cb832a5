"""The stories of docs/guide/mirrors.md, with the real command."""

from tests.support.people import QUIET
from tests.support.world import noise, tree
from willowd.formats import ids


def test_a_mirror_carries_a_folder_between_two_who_never_meet(people, alice, bob):
    mirror = people.add("mirror")
    alice.write_all({"recipes/bread.txt": "flour and water", "diary": "mine"})
    alice.run("create", "notes", alice.folder, "--sealed")
    mirror.run("join", alice.run("grant", "notes", "--to", mirror.id, "--mirror"))
    alice.share(bob, "notes/recipes")
    peer = (*QUIET, "--peer", mirror.start().address)
    alice.run("sync", *peer)
    bob.run("sync", *peer)
    assert tree(bob.folder) == {"bread.txt": b"flour and water"}
    assert b"only mirrors" in mirror.attempt("ls", "notes").stderr
    assert "notes (sealed)" in mirror.run("status")
    assert "bread" not in mirror.run("log")

    alice.run("revoke", "notes", "--from", mirror.id)
    assert f"{ids.short(bob.id)} still waits" in alice.run("status")
    mirror.stop()


def test_a_pack_streams_with_and_without_a_daemon(alice, bob):
    alice.write("small", "text")
    with (alice.folder / "large").open("wb") as file:
        file.writelines(noise(2**20, number) for number in range(200))
    alice.run("create", "notes", alice.folder, "--sealed")
    alice.share(bob, "notes", "--write")
    stick = alice.directory / "notes.pack"
    assert alice.spawn_measured("pack", "notes", stick, "--for", bob.id)() < 120
    assert bob.spawn_measured("unpack", stick)() < 120
    assert tree(bob.folder) == tree(alice.folder)

    (bob.folder / "large").unlink()
    bob.write("small", "edited")
    bob.start().run("pack", "notes", stick, "--for", alice.id)
    cut = alice.start().attempt("unpack", "-", stdin=stick.read_bytes()[:-1])
    assert (cut.returncode, b"cut off" in cut.stderr, alice.read("small")) == (1, True, "text")
    alice.run("unpack", "-", stdin=stick.read_bytes())
    assert tree(alice.folder) == {"small": b"edited"}
