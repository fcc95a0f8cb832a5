"""Times a first sync of small files on loopback: python -m tests.bench.first_sync [FILES]"""

import os
import pathlib
import random
import statistics
import sys
import tempfile
import time

from tests.e2e.people import QUIET, People, free_address
from tests.world import tree


def first_sync(count):
    """From stopped programs and empty homes until both `sync` commands have succeeded."""
    with tempfile.TemporaryDirectory() as root, People(pathlib.Path(root)) as people:
        alice, bob, chance = people.add("alice"), people.add("bob"), random.Random(0)
        for number in range(count):
            alice.write(f"{number % 100}/{number}", chance.randbytes(chance.randrange(256, 3840)).hex())
        os.sync()
        began, address = time.monotonic(), free_address()
        alice.run("create", "notes", alice.folder)
        alice.share(bob)
        server = alice.spawn("sync", "--no-discovery", "--listen", address, "--timeout", "900")
        bob.run("sync", *QUIET, "--peer", address, "--timeout", "900")
        assert server.wait() == 0
        seconds = time.monotonic() - began
        assert tree(bob.folder) == tree(alice.folder)
        return seconds


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    runs = [first_sync(count) for _ in range(3)]
    print(f"{count} files: median {statistics.median(runs):.1f} s of", *(f"{run:.1f}" for run in runs))
