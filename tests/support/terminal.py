"""Real interactive shells on a pseudo-terminal, with history expansion and Tab as people have them."""

import os
import pty
import select
import shutil
import subprocess
from contextlib import contextmanager

from tests.support.faults import unavailable

SHELLS = {
    "bash": ["--norc", "--noprofile", "-i"],
    "zsh": ["--no-rcs", "-i"],
    "fish": ["--no-config", "--private", "-i"],
}
# This limit only keeps a failure from hanging.
PATIENCE_SECONDS = 60


def find(program):
    return shutil.which(program) or unavailable(f"{program} is not installed")


@contextmanager
def terminal(name, directory, **variables):
    """Yields a function that types a line into the shell, and returns what it showed until that had run."""
    command = [find(name), *SHELLS[name]]
    environment = {"PATH": os.environ["PATH"], "HOME": directory, "TERM": "xterm", "LANG": "C.UTF-8"}
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        command,
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        cwd=directory,
        env=environment | variables,
        start_new_session=True,
        # The first terminal that a session's leader opens becomes its controlling one.
        preexec_fn=lambda: os.close(os.open(os.ttyname(0), os.O_RDWR)),
    )
    os.close(theirs)

    def enter(keys):
        # The quotes keep the echo of the keys from looking like the output.
        os.write(ours, f'{keys}\necho fini""shed\n'.encode())
        shown = b""
        while b"finished" not in shown:
            assert select.select([ours], [], [], PATIENCE_SECONDS)[0], shown
            shown += os.read(ours, 4096)
        return shown

    try:
        yield enter
    finally:
        process.kill()
        process.wait()
        os.close(ours)
