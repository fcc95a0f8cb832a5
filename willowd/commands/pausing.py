"""The commands `pause` and `resume`, and what other commands say about a pause."""

from store.state.spaces import Space
from willowd.commands.targets import find_space, spaces_inside
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import split_target
from willowd.platform import shell
from willowd.reports.done import Done
from willowd.reports.status import DaemonReport


def pause(device: LocalDevice, target: str | None) -> Done:
    store, space = device.store, _chosen(device, target)
    inside = spaces_inside(device, space, ()) if space else []
    for chosen in (space, *inside):
        store.pauses.pause(chosen)
    # Taking the lock also waits for a batch of peers' changes that is being written.
    with device.engine.lock():
        for each in [space, *inside] if space else store.spaces.all():
            # An expiry must not become final while the mirrors cannot hand in what was written before it.
            store.expiries.forget_space(each.namespace)
    what, resume = _names(space, inside), ("resume", space.name) if space else ("resume",)
    hints = [f"paused {what}: nothing is sent or received, and no link opens, until {shell.command(*resume)}"]
    return Done(hints=hints + _about_part(space, target))


def resume(device: LocalDevice, target: str | None, daemon: DaemonReport) -> Done:
    store, space = device.store, _chosen(device, target)
    with device.engine.lock():
        inside = spaces_inside(device, space, ()) if space else []
        paused = list(filter(store.pauses.is_paused, [space, *inside] if space else store.spaces.all()))
        if not paused and not store.pauses.is_device_paused:
            return Done(hints=[f"{space.name} is not paused" if space else "nothing is paused"])
        for each in paused:  # This comes first, so that a crash cannot lose the changes that have waited.
            store.entries.dirty_paths.add_below(each.namespace, ())
            store.entries.dirty_paths.add_set_aside(each.namespace)
        if space:
            store.pauses.split_device_pause()
        for chosen in (space, *inside):
            store.pauses.resume(chosen)
    hints = [f"resumed {_names(space, inside)}", *_about_part(space, target)]
    if others := [other.name for other in store.spaces.all() if store.pauses.is_paused(other)]:
        hints.append(f"still paused: {', '.join(others)}")
    if daemon.listening is None:
        hints.append("the daemon is not running; start it with 'willowd start'")
    return Done(hints=hints)


def reminders(device: LocalDevice, target: str) -> list[str]:
    """Returns a hint if the target's space is paused, for a command that has acted on it."""
    if (space := _paused_space(device, target)) is None:
        return []
    return [
        f"{space.name} is paused, so no other device hears of this, no shared version is written here, and "
        f"no link opens, until {shell.command('resume', space.name)}"
    ]


def check_runs(device: LocalDevice, target: str) -> None:
    """Raises `UserError` if the target's space is paused."""
    if space := _paused_space(device, target):
        raise UserError(f"{space.name} is paused; first run {shell.command('resume', space.name)}")


def check_device_runs(device: LocalDevice) -> None:
    if device.store.pauses.is_device_paused:
        raise UserError("this device is paused; first run 'willowd resume'")


def check_any_runs(device: LocalDevice) -> None:
    if device.store.pauses.is_all_paused:
        raise UserError("everything is paused; first run 'willowd resume'")


def _chosen(device: LocalDevice, target: str | None) -> Space | None:
    return None if target is None else find_space(device, split_target(target)[0])


def _names(space: Space | None, inside: list[Space]) -> str:
    if space is None:
        return "everything"
    return (
        f"{space.name}, and {', '.join(inner.name for inner in inside)} inside it" if inside else space.name
    )


def _paused_space(device: LocalDevice, target: str) -> Space | None:
    name, store = split_target(target)[0], device.store
    return next((s for s in store.spaces.all() if s.name == name and store.pauses.is_paused(s)), None)


def _about_part(space: Space | None, target: str | None) -> list[str]:
    if space is None or not split_target(target or "")[1]:
        return []
    return [f"that is all of {space.name}, not only {target}, since a space is paused as a whole"]
