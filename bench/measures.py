"""Reading figures off the machine, and printing them."""

import os
import re
import statistics
import time
from pathlib import Path


def wait_for(condition, pause=0.005, seconds=3600):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(pause)
    return result


def timed(work):
    began = time.monotonic()
    work()
    return time.monotonic() - began


def wire_bytes():
    """Both directions, with TCP's and IP's headers."""
    return int(re.search(r"lo: *(\d+)", Path("/proc/self/net/dev").read_text())[1])


def is_listening(port):
    """Reads the kernel's table, since a probe could take the only connection that a program accepts."""
    return bool(re.search(rf":{port:04X} 0+:0000 0A", Path("/proc/self/net/tcp").read_text()))


def bytes_in(directory):
    return sum(file.stat().st_size for file in directory.rglob("*") if file.is_file())


def stolen_seconds():
    """Processor time that the host gave to others."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def peak_mib(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


def cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def bytes_read(process):
    """From files. Sockets are read by another call, which is not counted."""
    return int(re.search(r"rchar: (\d+)", Path(f"/proc/{process.pid}/io").read_text())[1])


def time_save(source, target, text):
    """From a save until the other folder holds it."""
    began = time.monotonic()
    (source / "saved").write_text(text)
    wait_for(lambda: _text_of(target / "saved") == text, pause=0.002)
    return time.monotonic() - began


def report(what, values, unit, limit=None):
    """Prints and returns the median; of a peak, the greatest."""
    median = max(values) if "peak" in what else statistics.median(values)
    spread = f" ({min(values):.3g} to {max(values):.3g}, n={len(values)})" if len(values) > 1 else ""
    verdict = "" if limit is None else f"  target {limit:g}: {'met' if median <= limit else 'MISSED'}"
    print(f"  {what:<58}{median:>10,.2f} {unit}{spread}{verdict}", flush=True)
    return median


def _text_of(file: Path) -> str | None:
    """Returns None for a missing file. A tool may remove the old version before it puts the new in place."""
    try:
        return file.read_text()
    except FileNotFoundError:
        return None
