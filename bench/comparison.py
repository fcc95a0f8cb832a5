"""The same work for each tool. Their runs take turns, so that a slow minute falls on all alike."""

import os
import time
from collections import defaultdict
from functools import partial

from bench.data import check_equal, insert_near_the_start
from bench.measures import report, time_save, timed, wire_bytes
from bench.tools import Other, Rsync, Syncthing

SAVES = 10


def first_sync(tool, *through):
    """Seconds from stopped programs and no index until the copy is whole and flushed."""
    seconds = timed(lambda: (tool.first_sync(*through), os.sync()))
    tool.await_level()
    check_equal(tool.source, tool.target)
    return seconds


def insertion(tool, figures):
    file, copy = tool.source / "big-0", tool.target / "big-0"
    before = wire_bytes()
    insert_near_the_start(file)
    tool.catch_up(lambda: copy.exists() and copy.stat().st_size == file.stat().st_size)
    figures["100 bytes inserted, on the wire", "KiB", 150].append((wire_bytes() - before) / 1024)
    check_equal(tool.source, tool.target)


def saves(tool, figures):
    if not isinstance(tool, Rsync):
        for number in range(SAVES):
            time.sleep(0.5 + number % 7 / 100)
            figures["a save arrives", "s", 0.1].append(time_save(tool.source, tool.target, f"save {number}"))


def compare(data, times_floor, of_syncthing, then, sources, tools, runs):
    print(f"{data}: {sources.describe(data)}", flush=True)
    figures = {tool.name: defaultdict(list) for tool in tools}
    for kind in tools * runs:
        own = figures[kind.name]
        with sources.fresh(data) as root, kind(root) as tool:
            before = wire_bytes()
            own["first sync", "s", None].append(first_sync(tool))
            own["first sync, on the wire", "MiB", None].append((wire_bytes() - before) / 2**20)
            if then and not issubclass(kind, Other):
                then(tool, own)
            tool.close()
            if kind is not Rsync:  # its work is spread over processes that come and go
                own["peak memory of one process", "MiB", 120].append(max(tool.peaks))
    seconds = {}
    for name, own in figures.items():
        for (what, unit, limit), values in own.items():
            median = report(f"{name}: {what}", values, unit, limit if name == "willowd" else None)
            seconds.setdefault(name, median)
    if own_seconds := seconds.pop("willowd", None):
        syncthings = [kind.name for kind in tools if issubclass(kind, Syncthing)]
        limits = {"floor": times_floor, min(syncthings, key=seconds.get, default=None): of_syncthing}
        for other, theirs in seconds.items():
            report(f"willowd's time over {other}'s", [own_seconds / theirs], "x", limits.get(other))


CASES = {
    "small": partial(compare, "small", 2.25, 0.35, saves),
    "stdlib": partial(compare, "stdlib", 2.25, 0.3, None),
    "big": partial(compare, "big", 1.3, 0.9, insertion),
}
