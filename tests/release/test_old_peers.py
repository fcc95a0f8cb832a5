"""The working tree's program syncs with the released one, which `make release` installs."""

import sqlite3
import stat
from contextlib import closing

import pytest

from tests.support.people import QUIET, RELEASED, WILLOWD, eventually, released_program
from tests.support.world import noise

PROGRAMS = {"old": RELEASED, "new": WILLOWD}
# The story below writes about 40 entries. Devices that answer each other's entries write thousands.
MOST_ENTRIES = 100
LARGE = noise(3 * 2**20).hex()


@pytest.fixture(autouse=True)
def released():
    released_program()


class Circle:
    """Two members of one space. They meet directly, or only through a mirror if there is one."""

    def __init__(self, owner, member, mirror=None, *, sealed):
        self.members = (owner, member)
        self.hub, self.spokes = (mirror, self.members) if mirror else (owner, (member,))
        owner.write("first", "before the grant")
        owner.run("create", "notes", owner.folder, *["--sealed"] * sealed)
        owner.share(member, "notes", "--write")
        if mirror:
            mirror.run("join", owner.run("grant", "notes", "--to", mirror.id, "--mirror"))

    def start(self):
        self.hub.start()
        for spoke in self.spokes:
            spoke.start(*QUIET, "--peer", self.hub.address)

    def stop(self):
        for person in (*self.spokes, self.hub):
            person.stop()

    def sync(self):
        """Has each device start, scan its whole folder and exchange all that it has."""
        self.hub.start()
        for spoke in (*self.spokes, *self.spokes[-2::-1]):
            spoke.run("sync", *QUIET, "--peer", self.hub.address)
        self.hub.stop()

    def entries_written(self):
        return [entries_written(person) for person in (self.hub, *self.spokes)]

    def check_at_rest(self):
        self.sync()
        written, files = self.entries_written(), contents(self.members[0])
        self.sync()
        assert self.entries_written() == written
        print("WRITTEN", written)
        assert max(written) < MOST_ENTRIES
        for member in self.members:
            assert contents(member) == files
            assert member.json("status")["problems"] == []


def entries_written(person):
    """Counts each entry that this device has ever stored, also those that were replaced since."""
    with closing(sqlite3.connect(person.home / "index.db")) as index:
        return index.execute("SELECT seq FROM sqlite_sequence WHERE name = 'entries'").fetchone()[0]


def contents(person):
    """Maps each path in the folder to its text, or to None for a directory."""
    paths = (path.relative_to(person.folder) for path in person.folder.rglob("*"))
    return {
        str(path): None if (person.folder / path).is_dir() else person.read(path)
        for path in paths
        if path.parts[0] != ".willowd"
    }


def mode(person, name):
    return stat.S_IMODE((person.folder / name).stat().st_mode)


def change_in_every_way(writer, reader):
    """Makes each kind of change in a directory of the writer's own, and waits for it at the reader."""
    top = writer.directory.name
    files = {f"{top}/{name}": name for name in ("edited", "deleted", "renamed", "directory/inner")}
    writer.write_all(files | {f"{top}/large": LARGE})
    for name, text in files.items():
        reader.gets(name, text)
    reader.gets(f"{top}/large", LARGE)

    writer.write_all({f"{top}/edited": "again", f"{top}/large": LARGE + "more"})
    (writer.folder / top / "deleted").unlink()
    (writer.folder / top / "renamed").rename(writer.folder / top / "new name")
    (writer.folder / top / "directory").rename(writer.folder / top / "moved")
    expected = {"edited": "again", "large": LARGE + "more", "new name": "renamed"}
    expected |= {"moved/inner": "directory/inner", "deleted": None, "renamed": None, "directory/inner": None}
    for name, text in expected.items():
        reader.gets(f"{top}/{name}", text)
    eventually(lambda: not (reader.folder / top / "directory").exists())


def keep_a_secret(writer, reader):
    """A private file arrives, and stays private at the writer when the other version edits it."""
    top = f"private to {writer.directory.name}"
    (writer.folder / top).mkdir(mode=0o700)
    (writer.folder / top / "key").touch(mode=0o600)
    writer.write(f"{top}/key", "secret")
    reader.gets(f"{top}/key", "secret")
    reader.write(f"{top}/key", "changed")
    writer.gets(f"{top}/key", "changed")
    return top


@pytest.mark.parametrize("owner_runs", PROGRAMS)
@pytest.mark.parametrize("kind", ["plain", "sealed", "old mirror", "new mirror"])
def test_the_two_versions_exchange_every_kind_of_change_and_come_to_rest(people, kind, owner_runs):
    owner = people.add("owner", PROGRAMS[owner_runs])
    member = people.add("member", PROGRAMS["new" if owner_runs == "old" else "old"])
    mirror = people.add("mirror", PROGRAMS[kind.split()[0]]) if "mirror" in kind else None
    circle = Circle(owner, member, mirror, sealed=kind != "plain")
    circle.start()
    member.gets("first", "before the grant")
    private = {}
    for writer, reader in ((owner, member), (member, owner)):
        change_in_every_way(writer, reader)
        private[writer] = keep_a_secret(writer, reader)
    circle.stop()

    owner.write("first", "the owner's")
    member.write("first", "the member's")
    circle.start()
    for person in circle.members:
        eventually(
            lambda person=person: (
                sorted(person.read(file.name) or "" for file in person.folder.glob("first*"))
                == ["the member's", "the owner's"]
            )
        )
    circle.stop()

    circle.check_at_rest()
    for person, top in private.items():
        assert (mode(person, top), mode(person, f"{top}/key")) == (0o700, 0o600)


@pytest.mark.parametrize("sealed", [False, True])
def test_a_private_file_that_an_old_member_only_passes_on_arrives_private(people, sealed):
    owner, between, member = people.add("owner"), people.add("between", RELEASED), people.add("member")
    owner.write("private/key", "secret")
    (owner.folder / "private/key").chmod(0o600)
    (owner.folder / "private").chmod(0o700)
    owner.run("create", "notes", owner.folder, *["--sealed"] * sealed)
    owner.share(between, "notes", "--write")
    owner.share(member)
    between.start()
    for person in (owner, member):
        person.run("sync", *QUIET, "--peer", between.address)
    assert member.read("private/key") == "secret"
    assert (mode(member, "private"), mode(member, "private/key")) == (0o700, 0o600)


@pytest.mark.parametrize("kind", ["plain", "sealed", "mirrored"])
def test_homes_and_folders_of_the_release_go_on_syncing_as_each_device_is_upgraded(people, kind):
    owner, member = people.add("owner", RELEASED), people.add("member", RELEASED)
    mirror = people.add("mirror", RELEASED) if kind == "mirrored" else None
    circle = Circle(owner, member, mirror, sealed=kind != "plain")
    circle.start()
    change_in_every_way(owner, member)
    circle.stop()
    circle.sync()

    for person in filter(None, (member, mirror, owner)):
        name, written = person.directory.name, circle.entries_written()
        person.program = WILLOWD
        assert person.run("id") == person.id
        circle.sync()
        assert circle.entries_written() == written, "the upgrade published files that had not changed"
        owner.write("first", f"after the upgrade of the {name}")
        member.write(f"after {name}", "new")
        circle.start()
        member.gets("first", f"after the upgrade of the {name}")
        owner.gets(f"after {name}", "new")
        circle.stop()
        circle.sync()

    member.run("restore", "notes/owner/deleted")
    circle.check_at_rest()
    assert owner.read("owner/deleted") == "deleted"
    assert not [name for name in contents(owner) if "conflict" in name]


@pytest.mark.parametrize(("host", "guest"), [("old", "new"), ("new", "old")])
def test_a_code_works_between_the_releases(people, host, guest):
    alice, bob = people.add("alice", PROGRAMS[host]), people.add("bob", PROGRAMS[guest])
    alice.write_all({"a": "text", "trip/b": "inner"})
    if host == "new":
        alice.run("create", "trip", alice.folder / "trip")
    sharing, code = alice.start().offer(alice.folder)
    bob.start().run("join", code, bob.folder, "--peer", alice.address)
    assert sharing.wait() == 0 and bob.read("a") == "text"
    assert bob.read("trip/b") == "inner" if host == "old" else b"did not get trip" in sharing.stderr.read()
