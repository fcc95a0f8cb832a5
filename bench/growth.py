"""How willowd alone holds up with more files, more delay and more peers."""

import os
import sys
import time
from collections import defaultdict

from bench.comparison import first_sync
from bench.data import MIB, check_equal
from bench.measures import bytes_read, cpu_seconds, peak_mib, report, time_save, timed, wait_for, wire_bytes
from bench.tools import SealedWillowd, Willowd
from tests.support.people import free_address

IDLE_SECONDS = 60
READERS = 50
LINK_RATE = 25 * MIB


def slow_link(tool, target, *terms):
    address = free_address()
    tool.spawn(sys.executable, "-m", "bench.proxy", address, target, *map(str, terms))
    time.sleep(1)
    return address


def many(sources, _, runs):
    print(f"many: {sources.describe('many')}", flush=True)
    seconds, peaks = defaultdict(list), []
    for number in range(runs):
        for data in ("small", "many"):
            with sources.fresh(data) as root, Willowd(root) as tool:
                seconds[data].append(first_sync(tool))
                if data == "many":
                    peaks.append(max(peak_mib(tool.sender), *tool.peaks))
                if data == "many" and number == runs - 1:
                    in_step(tool, runs)
    small, large = (
        report("10,000 files", seconds["small"], "s"),
        report("100,000 files", seconds["many"], "s"),
    )
    report("the one over the other", [large / small], "x", 12)
    report("peak memory of one process", peaks, "MiB", 200)


def in_step(tool, runs):
    def moved(work):
        before = wire_bytes()
        work()
        return (wire_bytes() - before) / 1024

    report(
        "in step: reconnecting moves",
        [moved(lambda: tool.finish(tool.pull())) for _ in range(runs)],
        "KiB",
        10,
    )
    tool.stop(tool.sender)
    tool.sender = tool.serve()
    tool.stay_connected()
    daemons = (tool.sender, tool.receiver)
    report("in step: a restart takes, of one side's processor", [cpu_seconds(tool.sender)], "s")
    time.sleep(30)  # for the scan that follows the start of the watcher
    sizes, spent = [], []
    for _ in range(runs):
        text = os.urandom(3072).hex()
        before = sum(map(cpu_seconds, daemons))
        sizes.append(moved(lambda text=text: (time_save(tool.source, tool.target, text), time.sleep(1))))
        spent.append(sum(map(cpu_seconds, daemons)) - before)
    report("in step: one changed file of 6 KiB moves", sizes, "KiB", 20)
    report("in step: and takes, of both sides' processors", spent, "s")
    report(
        "in step: status answers in",
        [timed(lambda: tool.run("target", "status")) for _ in range(5)],
        "s",
        0.3,
    )
    before = list(map(cpu_seconds, daemons))
    time.sleep(IDLE_SECONDS)
    idle = max(cpu_seconds(daemon) - began for daemon, began in zip(daemons, before, strict=True))
    report("in step: idle, the busier side", [100 * idle / IDLE_SECONDS], "% of a core", 1)


def delay(sources, _, runs):
    print("delay: 10,000 small files through a proxy", flush=True)
    seconds = defaultdict(list)
    for each_way in (0, 0.025) * runs:
        with sources.fresh("small") as root, Willowd(root) as tool:
            seconds[each_way].append(first_sync(tool, slow_link(tool, tool.address, each_way)))
    near, far = report("no delay", seconds[0], "s"), report("50 ms round trip", seconds[0.025], "s")
    report("the one over the other", [far / near], "x", 1.5)


def sealed(sources, _, runs):
    for data in ("small", "stdlib", "big"):
        print(f"sealed: {sources.describe(data)}", flush=True)
        seconds = defaultdict(list)
        for kind in (Willowd, SealedWillowd) * runs:
            with sources.fresh(data) as root, kind(root) as tool:
                seconds[kind].append(first_sync(tool))
        plain, hidden = report("plain", seconds[Willowd], "s"), report("sealed", seconds[SealedWillowd], "s")
        report("the one over the other", [hidden / plain], "x", 1.5)


def readers(sources, _, runs):
    print(
        f"readers: {READERS} at once, of {sources.describe('few')} and {sources.describe('video')}",
        flush=True,
    )
    seconds, peaks = zip(*(serve_readers(sources) for _ in range(runs)), strict=True)
    report("until all have it", seconds, "s")
    report("the daemon's peak memory", peaks, "MiB")


def serve_readers(sources):
    with sources.fresh("few", "video") as root, Willowd(root) as tool:
        tool.create()
        names = [f"reader-{number}" for number in range(READERS)]
        for name in names:
            tool.invite(name)
        pulls = [tool.pull(name) for name in names]
        wait_for(lambda: all((root / f"{name}.home" / "daemon.sock").exists() for name in names), pause=0.5)
        sender = tool.serve()
        seconds = timed(lambda: list(map(tool.finish, pulls)))
        for name in names:
            check_equal(tool.source, root / name)
        return seconds, peak_mib(sender)


def seeds(sources, _, runs):
    print(f"seeds: {sources.describe('medium')}, over links of {LINK_RATE // MIB} MiB/s each", flush=True)
    seconds = defaultdict(list)
    with sources.fresh("medium") as root, Willowd(root) as tool:
        tool.first_sync()
        tool.serve("target", second := free_address())
        links = [slow_link(tool, address, 0, LINK_RATE) for address in (tool.address, second)]
        for number, count in enumerate((1, 2) * runs):
            tool.invite(name := f"reader-{number}")
            seconds[count].append(timed(lambda n=name, c=count: tool.finish(tool.pull(n, *links[:c]))))
            check_equal(tool.source, root / name)
    report("from one peer", seconds[1], "s")
    report("from two", seconds[2], "s")


def busy(sources, _, runs):
    print("busy: saves while 1 GiB is scanned, sent and written", flush=True)
    times, reads = [], []
    for _ in range(runs):
        with sources.fresh("few") as root, Willowd(root) as tool:
            tool.first_sync()
            tool.stay_connected()
            os.link(sources.master("big") / "big-0", tool.source / "big")
            while not (tool.target / "big").exists():
                time.sleep(0.1)
                times.append(time_save(tool.source, tool.target, f"save {len(times)}"))
            check_equal(tool.source, tool.target)
            tool.close()
            tool.sender = tool.serve()
            tool.stay_connected()
            reads.append(max(map(bytes_read, (tool.sender, tool.receiver))) / MIB)
    report("a restart then reads, of that 1 GiB at most", reads, "MiB")
    report("a save arrives", times, "s")
    report("the slowest", [max(times)], "s", 1)


def million(sources, _, __):
    print("million: 1,000,000 files of 16 bytes, once", flush=True)
    with sources.fresh("million") as root, Willowd(root) as tool:
        report("first sync", [first_sync(tool)], "s")
        report("peak memory of one process", [max(peak_mib(tool.sender), *tool.peaks)], "MiB")
        report("the receiver's index", [(root / "target.home/index.db").stat().st_size / MIB], "MiB")
        report("sync again, with nothing to do", [timed(lambda: tool.finish(tool.pull()))], "s")


CASES = {case.__name__: case for case in (many, delay, sealed, readers, seeds, busy, million)}
