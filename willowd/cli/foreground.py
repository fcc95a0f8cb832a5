"""Runs a daemon in this process, until a signal comes or until it has synced."""

import logging
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from willowd.cli.output import say
from willowd.commands.status import status
from willowd.config.home import Home
from willowd.daemon.daemon import Daemon
from willowd.daemon.serving import serving
from willowd.device import LocalDevice
from willowd.errors import IndexDamaged, UserError
from willowd.formats import ids
from willowd.formats.addresses import Network
from willowd.net.notifier import check_cancelled
from willowd.platform import process, stopping
from willowd.reports.status import DaemonReport, StatusReport

Task = Callable[[Daemon], Awaitable[None]]


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())
        if record.exc_info:
            for line in logging.Formatter().formatException(record.exc_info).splitlines():
                say(line)


def run(home: Home, network: Network) -> None:
    async def announce(daemon: Daemon) -> None:
        say(f"device {ids.short(ids.to_text(home.key.public))} is listening on {daemon.address}")
        await trio.sleep_forever()

    _log_from(logging.INFO)
    _serve(home, network, announce, watch=True)


def sync(home: Home, network: Network, seconds: float) -> StatusReport:
    _log_from(logging.ERROR)
    if not _serve(home, network, partial(Daemon.sync, addresses=(), seconds=seconds), watch=False):
        raise UserError("interrupted; run it again to go on where it stopped")
    with LocalDevice(home) as device:
        device.engine.sweep()
        return status(device, DaemonReport())


def run_task(home: Home, network: Network, task: Task) -> None:
    """Runs a daemon that logs only errors, until `task` ends or a signal comes."""
    _log_from(logging.ERROR)
    _serve(home, network, task, watch=False)


def _serve(home: Home, network: Network, task: Task, *, watch: bool) -> bool:
    """Runs `task` on a daemon, rebuilding a damaged index. Returns whether the task finished."""
    process.keep_freed_memory()
    process.allow_many_files()
    while True:
        try:
            with (
                stopping.signal_at_session_end(),
                LocalDevice(home, check_cancelled=check_cancelled) as device,
            ):
                return trio.run(_serve_until, device, network, task, watch)
        except IndexDamaged:
            say("willowd's index was damaged; rebuilding it from your folders and other devices")


def _log_from(level: int) -> None:
    logger = logging.getLogger("willowd")
    logger.setLevel(level)
    logger.addHandler(_Terminal())


async def _serve_until(device: LocalDevice, network: Network, task: Task, watch: bool) -> bool:
    """Returns True if the task finished, and False if a signal or `stop` came first."""
    finished = False
    with trio.open_signal_receiver(*stopping.SIGNALS) as signals:
        async with serving(device, network, watch=watch) as dispatcher, trio.open_nursery() as nursery:

            async def stop_after(wait: Callable[[], Awaitable[object]]) -> None:
                await wait()
                nursery.cancel_scope.cancel()

            nursery.start_soon(stop_after, signals.__anext__)
            nursery.start_soon(stop_after, dispatcher.stopped.wait)
            await task(dispatcher.daemon)
            finished = True
            nursery.cancel_scope.cancel()
    return finished
