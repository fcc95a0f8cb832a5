"""What a large folder costs once it is in step."""

import os
import sys
import time
from collections import defaultdict

from bench.comparison import first_sync
from bench.measures import (
    bytes_in,
    cpu_seconds,
    is_listening,
    peak_mib,
    report,
    time_save,
    timed,
    wait_for,
    wire_bytes,
)
from bench.tools import Willowd
from tests.support.people import free_address

IDLE_SECONDS = 60
# By then a daemon has made the full scan that follows the start of its watcher.
SETTLING_SECONDS = 30
# A dial that is refused moves less than this, and one that is accepted moves more at once.
REFUSED_BYTES = 150


def many(sources, _, runs):
    print(f"many: {sources.describe('many')}", flush=True)
    seconds, restarts, peaks = defaultdict(list), defaultdict(list), []
    for number in range(runs):
        for data in ("thousand", "small", "many"):
            with sources.fresh(data) as root, Willowd(root) as tool:
                seconds[data].append(first_sync(tool))
                if data == "many":
                    peaks.append(max(map(peak_mib, (tool.sender, tool.receiver))))
                    homes = home_sizes(tool, 100_000)
                if data != "small":
                    restarts[data] += [time_restart(tool) for _ in range(3)]
                if data == "many" and number == runs - 1:
                    in_step(tool)
    small = report("first sync of 10,000 files", seconds["small"], "s")
    report("over that, 100,000 files", [report("of 100,000", seconds["many"], "s") / small], "x", 11)
    report("peak memory of one process", peaks, "MiB", 150)
    report("the larger home, for each file", [max(homes)], "bytes", 700)
    few = report("restart until a waiting edit is on disk, 1,000 files", restarts["thousand"], "s")
    report("over that, 100,000 files", [report("with 100,000", restarts["many"], "s") / few], "x", 2)


def home_sizes(tool, files):
    time.sleep(3)  # The write-ahead log is emptied after a pause.
    return [bytes_in(tool.root / f"{side}.home") / files for side in ("source", "target")]


def time_restart(tool):
    """From starting the receiver until it has an edit that was made while it was stopped."""
    tool.stop(tool.receiver)
    text = os.urandom(16).hex()
    (tool.source / "saved").write_text(text)
    time.sleep(1)
    copy = tool.target / "saved"
    seconds = timed(
        lambda: (tool.start_receiver(), wait_for(lambda: copy.exists() and copy.read_text() == text))
    )
    tool.await_level()
    return seconds


def in_step(tool):
    daemons = (tool.sender, tool.receiver)
    time.sleep(SETTLING_SECONDS)
    times, sizes, spent = [], [], []
    for _ in range(10):
        before, wire = sum(map(cpu_seconds, daemons)), wire_bytes()
        times.append(time_save(tool.source, tool.target, os.urandom(3072).hex()))
        time.sleep(0.5)
        sizes.append((wire_bytes() - wire) / 1024)
        spent.append(sum(map(cpu_seconds, daemons)) - before)
    report("in step: a save of 6 KiB arrives", times, "s", 0.1)
    report("in step: and moves", sizes, "KiB", 20)
    report("in step: and takes, of both sides' processors", spent, "s")
    answers = [timed(lambda: tool.run("target", "status")) for _ in range(5)]
    report("in step: status answers in", answers, "s", 0.2)
    before = list(map(cpu_seconds, daemons))
    time.sleep(IDLE_SECONDS)
    idle = max(cpu_seconds(daemon) - began for daemon, began in zip(daemons, before, strict=True))
    report("in step: idle, the busier side", [100 * idle / IDLE_SECONDS], "% of a core", 1)


def million(sources, _, runs):
    print("million: 1,000,000 files of 16 bytes", flush=True)
    with sources.fresh("million") as root, Willowd(root) as tool:
        address = free_address()
        link = start_link(tool, address)
        report("first sync, once", [first_sync(tool, address)], "s")
        report("the larger home, for each file", [max(home_sizes(tool, 1_000_000))], "bytes", 700)
        seconds, sizes = [], []
        for number in range(runs):
            tool.stop(link)
            (tool.source / "saved").write_text(text := str(number))
            time.sleep(1)
            copy, link = tool.target / "saved", start_link(tool, address, until_listening=False)
            wire = wire_bytes()
            # The clock starts with the first bytes of the new connection, whenever the receiver redials.
            wait_for(lambda wire=wire: wire_bytes() > wire + REFUSED_BYTES, pause=0.001)
            seconds.append(timed(lambda c=copy, t=text: wait_for(lambda: c.exists() and c.read_text() == t)))
            sizes.append((wire_bytes() - wire) / 2048)  # Each byte passes the loopback twice.
        report("a reconnection, until a waiting edit is on disk", seconds, "s", 1)
        report("and moves", sizes, "KiB")
        report("peak memory of one process", list(map(peak_mib, (tool.sender, tool.receiver))), "MiB", 150)


def start_link(tool, address, *, until_listening=True):
    link = tool.spawn(sys.executable, "-m", "bench.proxy", address, tool.address, "0")
    wait_for(lambda: not until_listening or is_listening(int(address.split(":")[1])))
    return link


CASES = {case.__name__: case for case in (many, million)}
