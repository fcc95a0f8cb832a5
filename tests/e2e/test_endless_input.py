"""Input without an end is refused, by processes whose memory is capped, and leaves nothing behind."""

import os
import shutil
import socket
import struct
import subprocess
import tracemalloc

import pytest

from protocol import pack
from willowd.config.home import Home
from willowd.control import wire
from willowd.formats import ids
from willowd.platform import local_socket

pytestmark = pytest.mark.linux("prlimit")

MIB = 2**20
# The second cap only keeps a failure from filling the disk.
CAPS = ["prlimit", f"--data={400 * MIB}", f"--fsize={600 * MIB}"]


@pytest.fixture
def alice(people):
    people.starts_every_command = False
    alice = people.add("alice")
    alice.run("create", "notes", alice.folder)
    return alice


def refusal(person, *arguments, start=b""):
    """Feeds a command `start` and then junk until it exits. Returns its message, and the MiB that it took."""
    before, sent = set(person.directory.rglob("*")), 0
    command = [*CAPS, *person.command(*arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as process:
        with pytest.raises(BrokenPipeError):
            process.stdin.write(start)
            while True:
                sent += process.stdin.write(b"y\n" * 32768)
        message = process.stderr.read().decode()
    assert process.returncode == 1 and "Traceback" not in message, message
    assert set(person.directory.rglob("*")) <= before
    return message, sent // MIB


def test_a_stream_is_refused_where_it_stops_being_a_pack(alice, bob):
    message, taken = refusal(alice, "unpack", "-")
    assert ("not a pack" in message, taken) == (True, 0)
    alice.share(bob)
    alice.run("pack", "notes", file := alice.directory / "pack", "--for", bob.id)
    whole = file.read_bytes()
    for start, cause in ((whole[: len(pack.MAGIC) + 104], "altered"), (whole, "goes on after its end")):
        message, taken = refusal(bob, "unpack", "-", start=start)
        assert (cause in message, taken) == (True, 0)


def test_put_stops_at_the_floor_of_free_space_and_takes_no_device(alice):
    floor = shutil.disk_usage(alice.home).total
    (alice.home / "settings.toml").write_text(f"min_free_space = {floor}")
    message, taken = refusal(alice, "put", "notes/a")
    assert "min_free_space" in message and taken <= 2
    assert b"is a device" in alice.attempt("put", "notes/a", "/dev/zero").stderr
    alice.run("put", "notes/empty", os.devnull)
    assert alice.run("ls", "notes") == "empty"


def test_a_pipe_or_a_device_is_not_opened_where_a_plain_file_is_needed(alice):
    os.mkfifo(pipe := alice.directory / "pipe")
    for file in (pipe, "/dev/zero"):
        for command in (["recover", file], ["recovery", "notes", file]):
            assert b"is not a plain file" in alice.attempt(*command).stderr
    for command in (["unpack"], ["approve"], ["group", "import"], ["recover", "x", "--passphrase-file"]):
        assert b"is a device" in alice.attempt(*command, "/dev/zero").stderr


def test_the_daemon_outlasts_endless_input_bad_frames_and_a_huge_ignore_file(alice):
    def answer(data):
        connection, secret = local_socket.connect(Home(alice.home).path)
        with connection:
            connection.sendall(secret.encode() + data)
            connection.shutdown(socket.SHUT_WR)
            return wire.unpack_message(wire.unpack(connection.recv)[1])["error"]

    def request(command, **arguments):
        return wire.pack_message(version=wire.VERSION, command=command, arguments=arguments, body=True)

    alice.write("huge/.willowignore", "")
    os.truncate(alice.folder / "huge/.willowignore", 8 * MIB)
    os.mkfifo(pipe := alice.directory / "pipe")
    alice.prefix = CAPS
    alice.start().prefix = []
    alice.run("ls", "notes")
    assert "larger than the limit" in alice.run("status")
    assert "too large for a group file" in refusal(alice, "group", "import", "-")[0]
    assert "not a pack" in answer(request("unpack", file=str(pipe)))
    put = request("put", target="notes/a") + wire.pack(wire.DATA, b"start")
    for start, kind in ((b"", wire.MESSAGE), (put, wire.DATA)):
        assert "larger than the limit" in answer(start + struct.pack(">cI", kind, 2**32 - 1))
        assert "cannot read" in answer(start + wire.pack(b"y"))
    assert alice.read("a") is None
    alice.stop()


def test_data_that_is_too_long_for_a_frame_goes_in_several(monkeypatch):
    monkeypatch.setattr(wire, "MAX_FRAME", 3)
    assert wire.pack(wire.DATA, b"abcd") == wire.pack(wire.DATA, b"abc") + wire.pack(wire.DATA, b"d")


def test_text_that_grows_when_it_is_normalised_takes_little_memory():
    tracemalloc.start()
    try:
        assert ids.tidy("a" + "\ufdfa" * 200_000 + "b") == "ab"
        assert tracemalloc.get_traced_memory()[1] < 30 * MIB
    finally:
        tracemalloc.stop()
