"""How willowd alone holds up with more delay, with sealing and with more peers."""

import sys
import time
from collections import defaultdict

from bench.comparison import first_sync
from bench.data import MIB, check_equal
from bench.measures import peak_mib, report, timed, wait_for
from bench.tools import SealedWillowd, Willowd
from tests.support.people import free_address

READERS = 50
LINK_RATE = 25 * MIB


def slow_link(tool, target, *terms):
    address = free_address()
    tool.spawn(sys.executable, "-m", "bench.proxy", address, target, *map(str, terms))
    time.sleep(1)
    return address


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
        tool.await_level()
        links = [slow_link(tool, address, 0, LINK_RATE) for address in (tool.address, tool.receiver_address)]
        for number, count in enumerate((1, 2) * runs):
            tool.invite(name := f"reader-{number}")
            seconds[count].append(timed(lambda n=name, c=count: tool.finish(tool.pull(n, *links[:c]))))
            check_equal(tool.source, root / name)
    report("from one peer", seconds[1], "s")
    report("from two", seconds[2], "s")


CASES = {case.__name__: case for case in (delay, sealed, readers, seeds)}
