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


def converse(command, *exchanges):
    """Runs a command on a terminal, and types each answer once its question has been shown.

    Returns the exit status, what the terminal showed, and the standard output, which is a pipe.
    """
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        command,
        stdin=theirs,
        stdout=subprocess.PIPE,
        stderr=theirs,
        start_new_session=True,
        preexec_fn=_take_terminal,
    )
    os.close(theirs)

    def read():
        assert select.select([ours], [], [], PATIENCE_SECONDS)[0], shown
        try:
            return os.read(ours, 4096)
        except OSError:  # Linux reports a terminal that nobody has open as an error.
            return b""

    shown = b""
    with process:
        try:
            for question, answer in exchanges:
                start = len(shown)
                while question.encode() not in shown[start:]:
                    more = read()
                    assert more, shown
                    shown += more
                os.write(ours, f"{answer}\n".encode())
            while more := read():
                shown += more
            output, _ = process.communicate(timeout=PATIENCE_SECONDS)
        finally:
            process.kill()
            os.close(ours)
    assert b"Traceback" not in shown, shown
    return process.returncode, shown.decode(), output.decode()


def _take_terminal():
    """Opens the terminal, since the first that a session's leader opens becomes its controlling one."""
    os.close(os.open(os.ttyname(0), os.O_RDWR))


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
        preexec_fn=_take_terminal,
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
