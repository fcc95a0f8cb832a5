"""only."""

from willowd.commands.targets import exists, find_space, refresh
from willowd.device import Device
from willowd.errors import UserError
from willowd.folders.scope import is_selected
from willowd.reports import Done
from willowd.text import split_target, target_text


def only(device: Device, name: str, paths: list[str]) -> Done:
    with device.worker.lock():
        space = find_space(device, name)
        chosen = sorted({split_target(f"{space.name}/{path}")[1] for path in paths})
        refresh(device, space, ())
        # A slip of the keys would otherwise clear the whole folder.
        if device.store.entries.has_any(space.namespace):
            for path in chosen:
                if not exists(device, space, path):
                    raise UserError(
                        f"there is nothing at {target_text(space.name, path)}; give paths from the space's "
                        f"root, as 'willowd ls {space.name}' prints them"
                    )
        device.store.spaces.select(space.namespace, [] if () in chosen else chosen)
        device.store.entries.unsettled.add_below(space.namespace, ())
        space = find_space(device, space.name)
        refresh(device, space, ())
    if not space.only:
        return Done(hints=[f"this device keeps all of {space.name}"])
    hints = [f"this device keeps only {', '.join(target_text(space.name, path) for path in space.only)}"]
    hints.append(
        "the rest goes to the history here, and from there in time; see that another device keeps it"
    )
    files = device.store.files
    if any(not is_selected(space, path) for f in space.folders for path in files.below(f, f.path)):
        hints.append(
            "other files that were made here stay, since other devices count on them; "
            "delete one by hand only when you know that another device keeps it"
        )
    return Done(hints=hints)
