"""A progress bar on a terminal, and nothing in a pipe."""

import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from willowd.cli.status import progress_text
from willowd.commands import registry
from willowd.config.home import Home
from willowd.control.client import Client
from willowd.errors import UserError
from willowd.platform import local_socket, stopping
from willowd.platform.terminal import is_terminal
from willowd.reports.status import SpaceReport

_WIDTH = 16
_REDRAW_SECONDS = 0.25


class Bar:
    """A progress bar on standard error. It remembers its last line's length, and is for one thread at a
    time.
    """

    def __init__(self) -> None:
        self._length = 0

    def draw(self, fraction: float, text: str) -> None:
        if is_terminal(sys.stderr):
            filled = round(fraction * _WIDTH)
            line = f"[{'#' * filled}{'-' * (_WIDTH - filled)}] {fraction:4.0%} {text}"
            self._write(line[: shutil.get_terminal_size().columns - 1])

    def clear(self) -> None:
        if self._length:
            self._write("")

    def _write(self, line: str) -> None:
        sys.stderr.write(f"\r{line:<{self._length}}\r")
        sys.stderr.flush()
        self._length = len(line)


@contextmanager
def showing_progress(home: Home, space: str | None = None) -> Iterator[None]:
    """Shows download progress during the block, by polling the daemon, which may be this process."""
    done, bar = threading.Event(), Bar()

    def follow() -> None:
        most = 0
        while not done.wait(_REDRAW_SECONDS):
            spaces = [s for s in _spaces(home) if space in (None, s.name) and s.files_to_fetch]
            left = sum(s.bytes_to_fetch for s in spaces)
            most = max(most, left)
            if done.is_set():
                break
            if spaces:
                files, rate = sum(s.files_to_fetch for s in spaces), sum(s.rate for s in spaces)
                bar.draw(1 - left / max(most, 1), progress_text(files, left, rate))
            else:
                bar.draw(float(most > 0), "finishing" if most else "comparing")

    thread = threading.Thread(target=follow, daemon=True)
    if is_terminal(sys.stderr):
        thread.start()
    try:
        yield
    finally:
        done.set()
        while thread.is_alive():
            thread.join(stopping.WAIT_SECONDS)
        bar.clear()


def _spaces(home: Home) -> list[SpaceReport]:
    with suppress(UserError, OSError):
        if connected := local_socket.connect(home.path):
            with connected[0]:
                return Client(*connected).call(registry.status.Status()).spaces
    return []
