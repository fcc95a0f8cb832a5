"""How long a save takes to arrive while the daemons are busy with something else."""

import os
import subprocess
import time
from itertools import product

from bench.comparison import first_sync
from bench.data import MIB, check_equal
from bench.measures import bytes_read, report, time_save, wait_for
from bench.tools import Willowd

LARGE_FILES = 8
RATE = "1M"
SAVES = 20
# By then the names of the new files have been sent, and their content is on its way.
LISTING_SECONDS = 10


def report_saves(times):
    report("a save arrives", times, "s")
    report("the slowest", [max(times)], "s", 1)


def saves_until(tool, condition):
    times = []
    while not condition(times):
        time.sleep(0.1)
        times.append(time_save(tool.source, tool.target, f"save {time.time()}"))
    return times


def busy(sources, _, runs):
    print("busy: saves while 1 GiB is scanned, sent and written", flush=True)
    times, reads = [], []
    for _ in range(runs):
        with sources.fresh("few") as root, Willowd(root) as tool:
            first_sync(tool)
            os.link(sources.master("big") / "big-0", tool.source / "big")
            times += saves_until(tool, lambda _, tool=tool: (tool.target / "big").exists())
            check_equal(tool.source, tool.target)
            tool.close()
            tool.sender = tool.serve()
            tool.start_receiver()
            tool.await_level()
            reads.append(max(map(bytes_read, (tool.sender, tool.receiver))) / MIB)
    report("a restart then reads, of that 1 GiB at most", reads, "MiB")
    report_saves(times)


def scanning(sources, _, runs):
    print(f"scanning: saves during a full scan that finds {LARGE_FILES} new files of 1 GiB", flush=True)
    times = []
    for _ in range(runs):
        with sources.fresh("few") as root, Willowd(root) as tool:
            first_sync(tool)
            time_save(tool.source, tool.target, "first")
            tool.run("target", "only", "notes", "0", "saved")
            tool.close()
            for number in range(LARGE_FILES):
                os.link(sources.master("big") / "big-0", tool.source / f"big-{number}")
            tool.sender = tool.serve()
            tool.start_receiver()
            wait_for(lambda tool=tool: tool.status("target")["peers"], pause=0.1)
            times += saves_until(tool, lambda _, t=tool: bytes_read(t.sender) > LARGE_FILES * 1024 * MIB)
    report_saves(times)


def limited(sources, _, __):
    sides = ("source", "upload_limit"), ("target", "download_limit")
    for data, (side, setting) in product(("medium", "small"), sides):
        print(f"limited: saves while {sources.describe(data)} are sent, with {setting} at {RATE}", flush=True)
        with sources.fresh("few") as root, Willowd(root) as tool:
            first_sync(tool)
            tool.run(side, "config", "set", setting, RATE)
            subprocess.run(["cp", "-al", sources.master(data), tool.source / "more"], check=True)
            time.sleep(LISTING_SECONDS)
            report_saves(saves_until(tool, lambda times: len(times) == SAVES))


CASES = {case.__name__: case for case in (busy, scanning, limited)}
