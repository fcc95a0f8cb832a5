"""The benchmark: python -m bench [OPTION]... [CASE]..."""

import argparse
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from itertools import starmap

from bench import at_rest, comparison, growth, saves
from bench.data import Sources
from bench.measures import report, stolen_seconds, timed
from bench.tools import Rsync, Willowd, other, syncthing

CASES = comparison.CASES | growth.CASES | saves.CASES | at_rest.CASES
INSIDE = "WILLOWD_BENCH_NAMESPACE"


def enter_a_namespace_of_its_own():
    """Nothing that the tools send can then leave, and loopback's counters are theirs alone."""
    if INSIDE not in os.environ:
        as_root = [] if os.geteuid() == 0 else ["--map-current-user", "--keep-caps"]
        command = ["unshare", "--net", *as_root, sys.executable, "-m", "bench", *sys.argv[1:]]
        os.execvpe(command[0], command, os.environ | {INSIDE: "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


def main():
    parser = argparse.ArgumentParser(
        prog="make bench", description="Compares willowd with Syncthing and rsync."
    )
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; default: all but the last"
    )
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument(
        "--syncthing", action="append", default=[], metavar="PROGRAM", help="a build of Syncthing to time too"
    )
    parser.add_argument(
        "--other",
        action="append",
        default=[],
        nargs=3,
        metavar=("NAME", "SENDER", "RECEIVER"),
        help="another program to time, as two commands with {port} and {folder}; the name floor has targets",
    )
    parser.add_argument("--tools", help="only these, with commas, such as willowd,rsync,syncthing-2.0")
    options = parser.parse_args()
    if missing := [p for p in ("unshare", "ip", "diff", "rsync", *options.syncthing) if not shutil.which(p)]:
        sys.exit(
            f"missing: {', '.join(missing)}. On Debian: apt-get install syncthing rsync iproute2 util-linux"
        )
    kinds = [Willowd, *map(syncthing, options.syncthing), Rsync, *starmap(other, options.other)]
    known = {kind.name: kind for kind in kinds}
    tools = options.tools.split(",") if options.tools else list(known)
    if unknown := {*options.cases} - CASES.keys() | {*tools} - known.keys():
        parser.error(f"there is no case or tool called {', '.join(unknown)}")
    enter_a_namespace_of_its_own()
    with tempfile.TemporaryDirectory(prefix="willowd-bench-") as root:
        sources = Sources(pathlib.Path(root))
        for name in options.cases or list(CASES)[:-1]:
            before = stolen_seconds()
            seconds = timed(partial(CASES[name], sources, [known[tool] for tool in tools], options.runs))
            report(
                "meanwhile the host took away", [100 * (stolen_seconds() - before) / seconds], "% of a core"
            )


main()
