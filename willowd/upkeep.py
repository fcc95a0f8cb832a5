"""The daemon's disk work: scanning, writing files out, and sweeping."""

import logging

import trio

from willowd.device import Device
from willowd.errors import FAILURES, explain
from willowd.net.bell import Bell

log = logging.getLogger("willowd")

_SCAN_SECONDS = 1.0
# A large folder is scanned less often, so that scanning takes at most this share of the time.
_SCAN_SHARE = 0.1
_SWEEP_SECONDS = 600
_RETRY_SECONDS = 5


class Upkeep:
    def __init__(self, device: Device) -> None:
        self._device = device
        self._bell = Bell()
        self.trouble: str | None = None

    def wake(self) -> None:
        self._bell.ring()

    async def run(self) -> None:
        next_scan, next_sweep = trio.current_time() + _SCAN_SECONDS, trio.current_time()
        while True:
            ring, began = self._bell.next_ring, trio.current_time()
            try:
                if began >= next_scan:
                    await trio.to_thread.run_sync(self._scan_all)
                    now = trio.current_time()
                    next_scan = now + max(_SCAN_SECONDS, (now - began) / _SCAN_SHARE)
                await trio.to_thread.run_sync(self._device.work)
                if began >= next_sweep:
                    await trio.to_thread.run_sync(self._device.sweep)
                    next_sweep = began + _SWEEP_SECONDS
            except FAILURES as error:
                if self.trouble != explain(error):
                    self.trouble = explain(error)
                    log.info("%s", self.trouble)
                await trio.sleep(_RETRY_SECONDS)
                continue
            self.trouble = None
            with trio.move_on_at(next_scan):
                await ring.wait()

    def _scan_all(self) -> None:
        for folder in self._device.store.spaces.folders():
            self._device.scan(folder)
