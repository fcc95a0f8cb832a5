"""Lets one thread at a time do bulk work.

Each file call and each row from SQLite releases the interpreter's lock. Two busy threads would pass that lock
to and fro at every such call, which costs more than the calls themselves. Nothing depends on the turns for
its correctness, so a thread that has waited too long simply goes on.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# A batch takes less than this, unless its thread is stuck on a slow disk.
_PATIENCE_SECONDS = 0.25

_lock = threading.Lock()


class _Thread(threading.local):
    has_turn = False


_thread = _Thread()


@contextmanager
def turn() -> Iterator[None]:
    """Waits a moment for any other thread's bulk work to end, and keeps others waiting during the block."""
    if _thread.has_turn:
        yield
        return
    _take()
    try:
        yield
    finally:
        _give_up()


@contextmanager
def waiting() -> Iterator[None]:
    """Lets others take turns during a block that waits for the disk."""
    had_turn = _thread.has_turn
    _give_up()
    try:
        yield
    finally:
        if had_turn:
            _take()


def _take() -> None:
    _thread.has_turn = _lock.acquire(timeout=_PATIENCE_SECONDS)


def _give_up() -> None:
    if _thread.has_turn:
        _thread.has_turn = False
        _lock.release()
