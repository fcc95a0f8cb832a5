"""Checks that the history will keep the files that a command is about to replace."""

from collections.abc import Collection

from store.fs import disks
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import size_text
from willowd.platform.shell import command


def check_history_keeps(device: LocalDevice, sizes: Collection[int], refusal: str, alternative: str) -> None:
    """Raises `UserError`, which begins with `refusal`, unless files of these sizes fit into the history.

    They must fit beside the versions that earlier restores and reverts have put there.
    """
    device.store.history.end_favour(device.clock())
    settings, needed = device.settings, sum(-(-size // disks.BLOCK) * disks.BLOCK for size in sizes)
    is_too_large = needed and needed + device.store.history.favoured_bytes() > settings.history_size
    if (sizes and settings.history_days == 0) or is_too_large:
        key = "history_days" if settings.history_days == 0 else "history_size"
        raise UserError(
            f"{refusal}, because the history would not keep the {size_text(sum(sizes))} that are there now; "
            f"allow more with {command('config', 'set', key, 'VALUE')}, or {alternative}"
        )
