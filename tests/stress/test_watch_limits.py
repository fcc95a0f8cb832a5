"""Daemons whose watches run out, and mounts under a watcher. Each runs in a user namespace of its own."""

import subprocess
import sys

import pytest

from tests.stories.test_live_folders import PATCHED
from tests.support.people import QUIET, eventually

UNSHARE = ["unshare", "--user", "--map-root-user", "--mount"]
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or subprocess.run([*UNSHARE, "true"]).returncode != 0,
    reason="it needs user namespaces",
)
FILES = {f"d{number}/file": "old" for number in range(60)}


def connect(alice, bob, preparation="true"):
    """Alice's daemon does no periodic scans. Returns a function that runs a command in its namespaces."""
    alice.write("first", "1")
    alice.run("create", "notes", alice.folder)
    alice.share(bob, "notes", "--write")
    program = [sys.executable, "-c", PATCHED.format(patch="", pause=86400), "--home", alice.home]
    alice.command = lambda *words: [
        *UNSHARE,
        "sh",
        "-c",
        f'{preparation} && exec "$@"',
        "-",
        *program,
        *words,
    ]
    alice.start()
    del alice.command
    bob.start(*QUIET, "--peer", alice.address).gets("first", "1")
    enter = ["nsenter", f"--target={alice.daemon.pid}", "--user", "--mount", "--preserve-credentials"]
    return lambda *words: subprocess.run([*enter, *words], check=True)


@pytest.mark.parametrize(
    ("what", "limit", "at_the_start"), [("watches", 10, True), ("watches", 10, False), ("instances", 0, True)]
)
def test_edits_arrive_when_a_limit_is_reached_and_status_names_it_until_it_is_raised(
    alice, bob, what, limit, at_the_start
):
    setting = f"/proc/sys/user/max_inotify_{what}"
    alice.write_all(FILES if at_the_start else {})
    inside = connect(alice, bob, f"echo {limit} > {setting}")
    for text in ("old", "new", "newer"):
        alice.write_all(dict.fromkeys(FILES, text))
        for name in FILES:
            bob.gets(name, text)
    eventually(lambda: f"limit of {limit} inotify {what}" in alice.run("status"))
    assert f"sysctl user.max_inotify_{what}=" in alice.run("status")
    inside("sh", "-c", f"echo 100 > {setting}")
    eventually(lambda: not alice.json("status")["problems"])
    alice.write_all(dict.fromkeys(FILES, "last"))
    for name in FILES:
        bob.gets(name, "last")


MOUNTING = """
import pathlib, subprocess, sys, trio
from tests.support.world import World
from willowd.folders import watcher

async def main(root):
    with World(root) as world:
        alice = world.owner({"my drive/inner/a": "1", "../source/a": "2"})
        point = alice.folder / "my drive/inner"
        for command in (["mount", "--bind", alice.folder / "../source", point], ["umount", point]):
            with trio.fail_after(60):
                await watcher.watch(
                    alice.space.folders[0],
                    lambda paths, incomplete, *_: incomplete and subprocess.run(command, check=True),
                )

trio.run(main, pathlib.Path(sys.argv[1]))
"""


def test_the_watcher_returns_when_something_is_mounted_or_unmounted_in_the_folder(tmp_path, pytestconfig):
    subprocess.run(
        [*UNSHARE, sys.executable, "-c", MOUNTING, tmp_path], cwd=pytestconfig.rootpath, check=True
    )
