"""The stories of docs/guide/access.md, with real daemons."""

from tests.support.people import QUIET, eventually
from willowd.formats import ids


def complains(person, words):
    eventually(lambda: any(words in problem["message"] for problem in person.json("status")["problems"]))


def test_falling_out_with_a_friend(people, alice, bob):
    carol = people.add("carol")
    alice.write("a", "alice's")
    alice.run("create", "notes", alice.folder)
    alice.share(carol)
    alice.share(bob, "notes", "--write")
    carol.start()
    alice.start(*QUIET, "--peer", carol.address)
    bob.start(*QUIET, "--peer", carol.address)
    bob.write("b", "bob's")
    alice.gets("b", "bob's")

    alice.run("revoke", "notes", "--from", bob.id)
    complains(bob, "revoked")
    alice.write("later", "not for bob")
    carol.gets("later", "not for bob")
    assert (bob.read("a"), bob.read("later"), carol.read("b")) == ("alice's", None, "bob's")
    assert f"has heard: {ids.short(carol.id)}" in alice.run("grants", "notes")
    events = {
        (event["event"], event["peer"], event["path"] or event["reason"]) for event in carol.json("log")
    }
    assert {("sent", bob.id, "a"), ("refused", bob.id, "the grant was revoked")} <= events
    assert b"revoked" in bob.attempt("sync").stderr

    alice.share(bob)
    bob.gets("later", "not for bob")


def test_a_person_adds_a_laptop_and_removes_it_when_it_is_stolen(people, alice, bob):
    laptop = people.add("laptop")
    bob.write("a", "bob's")
    bob.run("create", "notes", bob.folder)
    ticket = bob.run("grant", "notes", "--to", alice.run("group", "create", "alice"), "--write")
    bob.start()
    for device in (alice, laptop):
        device.run("join", ticket, device.folder)
        device.start(*QUIET, "--peer", bob.address)
    alice.run("group", "add", "alice", laptop.id)
    laptop.gets("a", "bob's")
    laptop.write("b", "laptop's")
    alice.gets("b", "laptop's")

    alice.run("group", "remove", "alice", laptop.id)
    complains(laptop, "does not admit this device")
    laptop.write("c", "thief's")
    bob.write("later", "not for the thief")
    alice.gets("later", "not for the thief")
    assert (laptop.read("later"), bob.read("c"), bob.read("b")) == (None, None, "laptop's")


def test_any_two_of_a_team_must_approve(people, alice, bob):
    carol, owner = people.add("carol"), people.add("owner")
    file = people.root / "file"

    def passed(text):
        file.write_text(text)
        return file

    team = alice.run("group", "create", "team")
    two = f"[{alice.id}, {bob.run('group', 'create', 'bob')}, {carol.id}]/2"
    alice.run("group", "rule", "team", "evolve", two)
    proposal = alice.run("group", "rule", "team", "sign", two)
    assert alice.json("group", "show", "team")["devices"] == [alice.id]
    alice.run("group", "import", passed(bob.run("approve", passed(proposal))))

    owner.write("a", "minutes")
    owner.run("create", "notes", owner.folder)
    alice.run("join", owner.run("grant", "notes", "--to", team), alice.folder)
    owner.start()
    alice.start(*QUIET, "--peer", owner.address)
    complains(alice, "does not admit this device")
    eventually(lambda: "refused" in owner.run("log", "notes"))
    assert alice.read("a") is None
    approved = carol.run("approve", "-", stdin=alice.run("group", "request", "team").encode())
    alice.run("group", "import", passed(approved))
    alice.gets("a", "minutes")
