"""The command line's contract: outputs, exit codes, and bad input."""

import os
import socket
import sqlite3
import subprocess
import textwrap
from contextlib import closing

import pytest

from tests.support.people import QUIET, WILLOWD, WINDOWS, eventually, free_address
from tests.support.terminal import press
from tests.support.world import tree


@pytest.fixture(params=["alone", "with the daemon"])
def user(request, alice):
    # A Unix socket's path has a limit, which Windows has for every path.
    alice.home = alice.directory / ("Łódź #1 100%" if WINDOWS else "long" * 40) / "home"
    return alice if request.param == "alone" else alice.start()


def state(person):
    with closing(sqlite3.connect(person.home / "spaces.db")) as database:
        stored = list(database.iterdump())
    # A daemon may be trying its folder's file system just now, with files that it removes again.
    passing = {person.home, person.folder / ".willowd/probe"}
    paths = person.directory.rglob("*")
    return stored, sorted(str(path) for path in paths if passing.isdisjoint((path, *path.parents)))


def refused(person, *arguments, says, code=1):
    """One message that names the cause and the next step, no result, and no change."""
    before = state(person)
    done = person.attempt(*arguments)
    lines = done.stderr.decode().splitlines()
    assert (done.returncode, done.stdout) == (code, b""), lines
    assert says in lines[-1]
    assert code == 2 or (len(lines) == 1 and "; " in lines[0])
    assert state(person) == before


def test_files_are_put_listed_printed_and_removed(user):
    user.run("create", "notes", "folder")
    user.write("typed.txt", "by hand")
    (user.directory / "source").write_bytes(data := os.urandom(3_000_000))
    assert user.run("put", "notes/d/piped", stdin=b"piped") == ""
    user.run("put", "notes/d/e/big", "source")
    assert user.read("d/piped") == "piped"
    assert user.attempt("cat", "notes/d/e/big").stdout == data
    assert user.run("ls", "notes").splitlines() == ["d/e/big", "d/piped", "typed.txt"]
    listed = user.json("ls", "notes/d/e/")
    assert listed == [{"path": "d/e/big", "size": 3_000_000, "kind": "file", "here": True}]
    refused(user, "rm", "notes/d", says="add -r")
    user.run("rm", "notes/d", "-r")
    assert tree(user.folder) == {"typed.txt": b"by hand"}
    [space] = user.json("status")["spaces"]
    assert space["folders"] == [{"path": "", "directory": str(user.folder), "state": "ready"}]
    user.run("leave", "notes")
    assert (os.listdir(user.folder), user.json("status")["spaces"]) == (["typed.txt"], [])


def test_bad_input_gets_one_clear_message_and_changes_nothing(user, people, bob):
    carol = people.add("carol")
    bob.run("create", "notes")
    ticket = bob.run("grant", "notes/recipes", "--to", user.id)
    user.run("create", "mine", "folder")
    user.run("put", "mine/d/file", stdin=b"x")
    mistyped = bob.id[:9] + ("a" if bob.id[9] != "a" else "b") + bob.id[10:]

    refused(user, "grant", "mine", "--to", mistyped, says="mistyped")
    refused(user, "grant", "mine", "--to", bob.id[:-4], says="cut off")
    refused(user, "grant", "mine", "--to", user.id, says="own id")
    refused(user, "grant", "mine", "--to", bob.id, "--expires", "soon", says="7d", code=2)
    refused(user, "grant", "nope", "--to", bob.id, says="choose one of: mine")
    refused(user, "join", ticket[:-20], "new", says="cut off")
    refused(user, "join", bob.id, "new", says="not a ticket")
    refused(user, "join", bob.run("grant", "notes", "--to", carol.id), "new", says="for another device")
    refused(user, "join", ticket, "new", "--as", "mine", says="--as NAME")
    # These cannot be written by root either.
    refused(user, "join", ticket, bob.home / "key/recipes", says="a directory that you can write to")
    refused(user, "join", ticket, "new/" + "x" * 300, says="a directory that you can write to")
    refused(user, "create", "other", "folder/d", says="so it is a part of")
    refused(user, "create", "other", user.directory, says="secret key")
    refused(user, "create", "mine", "new", says="already")
    refused(user, "create", "a/b", "new", says="no slash")
    refused(user, "put", "mine/../x", says="without '..'")
    refused(user, "put", "mine/.willowd/id", says="marker")
    refused(user, "put", "mine/d", says="is a directory")
    refused(user, "put", "mine/d/file/x", says="not a directory")
    refused(user, "put", "mine/x", "missing", says="No such file")
    refused(user, "cat", "mine/missing", says="no file")
    refused(user, "sync", "--timeout", "nan", says="number of seconds", code=2)
    refused(user, "run", "--peer", "nonsense", says="HOST:PORT", code=2)

    user.run("join", ticket, "recipes")
    refused(user, "join", ticket, "elsewhere", says="moves no folder")
    refused(user, "put", "notes/recipes/x", says="--write")
    refused(user, "grant", "notes", "--to", carol.id, says="no grant for notes")
    refused(user, "grant", "notes/recipes", "--to", carol.id, "--write", says="without --write")


def test_a_taken_port_a_wrong_interface_and_a_second_daemon_are_refused(alice):
    alice.run("create", "notes")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        refused(alice, "run", "--no-discovery", "--listen", address, says="another address or port")
    refused(alice, "run", "--interface", "lo", says="no interface has")
    refused(alice, "sync", *QUIET, "--timeout", "0.2", says="no peer")
    alice.start()
    refused(alice, "run", *QUIET, says="already running")
    assert alice.json("status")["running"]


def test_another_homes_folder_is_not_taken_over(alice, bob):
    alice.run("create", "notes", alice.folder)
    bob.run("create", "mine")
    refused(bob, "create", "other", alice.folder, says="is synced already by")


@pytest.mark.posix("modes")
def test_a_directory_in_use_is_not_made_private_as_a_home(alice, bob):
    alice.write("a", "text")
    bob.run("create", "mine")
    alice.directory.chmod(0o755)
    refused(bob, "--home", alice.directory, "id", says="files that are not willowd's")
    assert alice.directory.stat().st_mode & 0o777 == 0o755


def test_a_sync_outlasts_an_earlier_one_that_was_doing_its_work(alice, bob):
    alice.run("create", "notes")
    alice.share(bob)
    address = free_address()
    first = alice.spawn("sync", *QUIET)
    eventually(lambda: (alice.home / "daemon.sock").exists())
    second = alice.spawn("sync", *QUIET, "--peer", address)
    eventually(lambda: "cannot be reached" in alice.run("status"))
    press(first)
    bob.start("--no-discovery", "--listen", address)
    assert (first.wait(), second.wait()) == (1, 0)


def test_a_ticket_works_however_it_is_pasted(alice, bob):
    alice.run("create", "notes")
    ticket = alice.run("grant", "notes", "--to", f" {bob.id.upper()}\n")
    assert ticket.isalnum()
    lines = textwrap.wrap(ticket, 72)
    for arguments, stdin in [
        ([f"  {ticket} \n"], b""),
        (["\r\n".join(lines)], b""),
        (["".join(f"> {line}\n" for line in lines)], b""),
        (["“" + "​".join(lines).capitalize() + "”."], b""),
        (lines, b""),
        (["-"], "=\r\n".join(lines).encode("utf-8-sig")),
        (["-"], ticket.encode("utf-16")),
    ]:
        bob.run("join", *arguments, "folder", stdin=stdin)
        assert (bob.folder / ".willowd").is_dir()
        bob.run("leave", "notes")


def test_a_passed_on_grant_ends_with_the_granters(people, alice, bob):
    carol = people.add("carol")
    alice.run("create", "notes")
    alice.share(bob, "notes", "--expires", "1h", "--write")
    bob.share(carol, "notes/d", "--expires", "2w")
    [bobs], [carols] = (person.json("status")["spaces"][0]["grants"] for person in (bob, carol))
    assert carols == bobs | {"path": "d", "write": False, "state": "live"}
    assert bobs["expires"] is not None


@pytest.mark.linux("names that are not UTF-8")
def test_names_cannot_steer_the_terminal(user):
    user.run("create", "notes", "folder")
    name = os.fsdecode(b"a\x1b[2J\nb\xff")
    user.write(name, "x")
    assert user.run("ls", "notes") == r"a\x1b[2J\nb\xff"
    assert user.json("ls", "notes")[0]["path"] == name
    assert user.run("cat", f"notes/{name}") == "x"


def test_the_home_comes_from_the_flag_or_the_environment(alice):
    done = subprocess.run(
        [WILLOWD, "id"], env={**os.environ, "WILLOWD_HOME": str(alice.home)}, capture_output=True
    )
    assert done.stdout.decode() == alice.id + "\n"


@pytest.mark.posix("modes")
def test_the_home_is_private(alice):
    alice.run("id")
    assert alice.home.stat().st_mode & 0o777 == 0o700
    assert (alice.home / "key").stat().st_mode & 0o777 == 0o600


def test_commands_may_run_at_once_and_in_a_pipe(alice):
    firsts = [subprocess.Popen(alice.command("id"), stdout=subprocess.PIPE) for _ in range(4)]
    assert len({process.communicate()[0] for process in firsts}) == 1
    alice.run("create", "notes")
    alice.run("put", "notes/a", stdin=(data := os.urandom(1_000_000)))
    with subprocess.Popen(alice.command("cat", "notes/a"), stdout=subprocess.PIPE) as reader:
        subprocess.run(alice.command("put", "notes/b"), stdin=reader.stdout, check=True)
    assert alice.attempt("cat", "notes/b").stdout == data
