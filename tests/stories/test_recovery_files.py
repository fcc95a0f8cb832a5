"""What `recovery`, `recover`, `doctor` and `grants` ask and say, on a terminal and in a script."""

import pytest

from tests.support.people import eventually
from tests.support.stories import create, failure, hints, owner_of, sync_with, write_recovery
from tests.support.terminal import converse
from willowd.formats import ids

PASSPHRASE = "correct horse café"
NEW, AGAIN, EXISTING = "a passphrase for the file", "the same again", "the file's passphrase"


@pytest.fixture(autouse=True)
def shared(alice, bob):
    create(alice, {"a": "alice's"})
    alice.share(bob, "notes", "--write")


def finding(person):
    [found] = [check for check in person.json("doctor") if check["check"] == "recovery"]
    return f"{found['result']}: {found['message']}"


def test_doctor_and_grants_say_when_a_file_is_missing_unheard_of_or_due(alice, bob):
    alice.start()
    assert "notes is shared and has no recovery file" in alice.run("doctor")
    file = write_recovery(alice)
    assert finding(alice).startswith("warning: 1 device of notes may not know its recovery key")
    assert f"not known to have heard of the recovery key: {ids.short(bob.id)}" in alice.run("grants", "notes")
    sync_with(alice, bob)
    eventually(lambda: finding(alice).startswith("ok"))
    assert "recovery key" not in alice.run("grants", "notes")
    alice.run("revoke", "notes", "--from", bob.id)
    assert "have changed since its recovery file was written" in finding(alice)
    assert "refreshed" in hints(alice, "recovery", "notes", file)
    assert finding(alice).startswith("ok")
    alice.stop()


def test_a_terminal_is_asked_for_a_hidden_passphrase_and_about_each_grant(people, alice, bob):
    carol, dave = people.add("carol"), people.add("dave")
    for friend in (carol, dave):
        alice.run("grant", "notes", "--to", friend.id)
    file = people.root / "notes.recovery"
    recovery, recover = alice.command("recovery", "notes", file), bob.command("recover", file)
    status, shown, _ = converse(recovery, (NEW, PASSPHRASE), (AGAIN, "a slip"))
    assert status != 0 and "differ" in shown and not file.exists()
    status, shown, output = converse(recovery, (NEW, PASSPHRASE), (AGAIN, PASSPHRASE))
    assert (status, output) == (0, "") and "horse" not in shown
    alice.run("revoke", "notes", "--from", dave.id)
    sync_with(alice.start(), bob)
    alice.stop()

    status, shown, _ = converse(recover, (EXISTING, "a slip"))
    assert status == 1 and "passphrase is wrong" in shown
    # The live grant is refused and the revoked one is wanted, which is the opposite of the defaults.
    answers = {carol.id: ("grant it again? [Y/n]", "n"), dave.id: ("thief revoked it [y/N]", "y")}
    in_file = bob.attempt("recover", file, "--list", "--passphrase-file", "-", stdin=PASSPHRASE.encode())
    order = sorted(answers, key=lambda receiver: in_file.stdout.decode().index(ids.short(receiver)))
    questions = [(EXISTING, PASSPHRASE), *map(answers.get, order)]
    status, _, output = converse(recover, *questions, ("cannot be undone", ""))
    assert (status, output, owner_of(bob)) == (1, "", alice.id)
    status, shown, output = converse(recover, *questions, ("cannot be undone", "y"))
    assert (status, output) == (0, "") and "horse" not in shown
    assert {grant["receiver"] for grant in bob.json("grants", "notes")} == {bob.id, dave.id}


def test_an_empty_answer_means_no_passphrase_and_yes_asks_nothing(people, alice, bob):
    file = people.root / "notes.recovery"
    assert converse(alice.command("recovery", "notes", file), (NEW, ""))[0] == 0
    assert converse(alice.command("recovery", "notes", file))[0] == 0
    sync_with(alice.start(), bob)
    alice.stop()
    assert converse(bob.command("recover", file, "--yes"))[0] == 0
    assert owner_of(bob) == bob.id


def test_mistakes_get_a_clear_error_and_change_nothing(people, alice, bob):
    right, wrong, cut, other = (people.root / name for name in ("right", "wrong", "cut", "other"))
    right.write_text(f"{PASSPHRASE}\n", "utf-8")
    wrong.write_text("a slip\n")
    assert "synced folder" in failure(alice, "recovery", "notes", alice.folder / "key")
    assert "no directory" in failure(alice, "recovery", "notes", people.root / "missing/key")
    assert "not a recovery file" in failure(alice, "recovery", "notes", wrong)
    assert "only the owner" in failure(bob, "recovery", "notes", "key")
    file = write_recovery(alice, "--passphrase-file", right)
    text = file.read_text()
    assert file.stat().st_mode & 0o077 == 0
    cut.write_text(text[:-40])
    alice.run("create", "other")
    alice.run("recovery", "other", other)
    assert "not caught up" in failure(bob, "recover", file, "--passphrase-file", right)
    sync_with(alice.start(), bob)

    assert "has a recovery file already" in failure(alice, "recovery", "notes", "another")
    assert "owns notes itself" in failure(alice, "recover", file, "--passphrase-file", right)
    for arguments, words in [
        ([file], "has a passphrase"),
        ([file, "--passphrase-file", wrong], "passphrase is wrong"),
        ([file, "--passphrase-file", "missing"], "missing"),
        ([file, "--passphrase-file", right, "--drop", alice.id], "lists no grant"),
        ([cut], "damaged"),
        ([other], "another space"),
        (["missing"], "no file"),
    ]:
        assert words in failure(bob, "recover", *arguments)
    assert (file.read_text(), wrong.read_text(), owner_of(bob)) == (text, "a slip\n", alice.id)
    alice.stop()

    right.write_bytes(f"{PASSPHRASE}\r\n".encode("utf-16"))
    bob.run("recover", file, "--passphrase-file", right)
    assert owner_of(bob) == bob.id
    assert "has a passphrase" in failure(bob, "recover", file, "--list")


def test_a_passphrase_file_in_a_legacy_encoding_locks_no_file_that_typing_cannot_open(people, alice):
    file, legacy = people.root / "notes.recovery", people.root / "legacy"
    legacy.write_text(PASSPHRASE, "cp1252")
    assert "UTF-8" in failure(alice, "recovery", "notes", file, "--passphrase-file", legacy)
    assert not file.exists()
