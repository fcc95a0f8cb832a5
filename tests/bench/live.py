"""Times saves between two running daemons, then their idling: python -m tests.bench.live [FILES]"""

import os
import pathlib
import statistics
import sys
import tempfile
import time

from tests.e2e.people import QUIET, People, eventually

SAVES = 50
IDLE_SECONDS = 60


def time_save(alice, bob, text):
    began = time.monotonic()
    alice.write("0/0", text)
    while bob.read("0/0") != text:
        time.sleep(0.001)
    return time.monotonic() - began


def cpu_seconds(person):
    fields = pathlib.Path(f"/proc/{person.daemon.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def main(count=10_000):
    with tempfile.TemporaryDirectory() as root, People(pathlib.Path(root)) as people:
        alice, bob = people.add("alice"), people.add("bob")
        alice.write_all({f"{number % 100}/{number}": f"file {number}" for number in range(count)})
        alice.run("create", "notes", alice.folder)
        alice.share(bob, "notes", "--write")
        bob.start(*QUIET, "--peer", alice.start().address)
        eventually(bob.is_level, seconds=900)
        time.sleep(15)  # for the scans that follow a flood of events
        times = []
        for number in range(SAVES):
            times.append(time_save(alice, bob, f"save {number}"))
            time.sleep(0.2 + number % 7 / 100)
        print(f"a save arrives in: median {statistics.median(times):.3f} s, slowest {max(times):.3f} s")
        before = [cpu_seconds(person) for person in (alice, bob)]
        time.sleep(IDLE_SECONDS)
        for person, began in zip((alice, bob), before, strict=True):
            print(f"idle: {(cpu_seconds(person) - began) / IDLE_SECONDS:.2%} of a core")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
