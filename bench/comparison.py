"""The same work for each tool. Their runs take turns, so that a slow minute falls on all alike."""

import os
import time
from collections import defaultdict
from functools import partial

from bench.data import check_equal, insert_near_the_start
from bench.measures import report, time_save, timed, wire_bytes
from bench.tools import Rsync

SAVES = 10


def first_sync(tool, *through):
    """Seconds from stopped programs and no index until the copy is whole and flushed."""
    seconds = timed(lambda: (tool.first_sync(*through), os.sync()))
    check_equal(tool.source, tool.target)
    return seconds


def insertion(tool, figures):
    file, copy = tool.source / "big-0", tool.target / "big-0"
    before = wire_bytes()
    insert_near_the_start(file)
    tool.catch_up(lambda: copy.exists() and copy.stat().st_size == file.stat().st_size)
    figures["100 bytes inserted, on the wire", "KiB", 300].append((wire_bytes() - before) / 1024)
    check_equal(tool.source, tool.target)


def saves(tool, figures):
    if not isinstance(tool, Rsync):
        tool.stay_connected()
        for number in range(SAVES):
            time.sleep(0.5 + number % 7 / 100)
            figures["a save arrives", "s", 0.2].append(time_save(tool.source, tool.target, f"save {number}"))


def compare(data, times_rsync, then, sources, tools, runs):
    print(f"{data}: {sources.describe(data)}", flush=True)
    figures = {tool.name: defaultdict(list) for tool in tools}
    for kind in tools * runs:
        own = figures[kind.name]
        with sources.fresh(data) as root, kind(root) as tool:
            before = wire_bytes()
            own["first sync", "s", None].append(first_sync(tool))
            own["first sync, on the wire", "MiB", None].append((wire_bytes() - before) / 2**20)
            if then:
                then(tool, own)
            tool.close()
            if kind is not Rsync:  # its work is spread over processes that come and go
                own["peak memory of one process", "MiB", 120].append(max(tool.peaks))
    seconds = {}
    for name, own in figures.items():
        for (what, unit, limit), values in own.items():
            median = report(f"{name}: {what}", values, unit, limit if name == "willowd" else None)
            seconds.setdefault(name, median)
    for other, limit in (("rsync", times_rsync), ("syncthing", 1)):
        if {"willowd", other} <= seconds.keys():
            report(f"willowd's time over {other}'s", [seconds["willowd"] / seconds[other]], "x", limit)


CASES = {
    "small": partial(compare, "small", 3, saves),
    "stdlib": partial(compare, "stdlib", 2.5, None),
    "big": partial(compare, "big", 1, insertion),
}
