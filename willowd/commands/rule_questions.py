"""The question about files that another device's change of the ignore rules has uncovered."""

from collections.abc import Iterator

from capabilities.paths import Path, outermost
from store.state.spaces import Space
from willowd.commands.problems import Problem, action
from willowd.commands.registry.spaces import Confirm
from willowd.device import LocalDevice
from willowd.folders.uncovering import is_full, uncovered_paths
from willowd.formats.text import count_text, path_text, target_text
from willowd.platform import shell

# A question stays one readable line. `status` also gives each file a line of its own.
_NAMES_SHOWN = 5


def ask_about_uncovered(device: LocalDevice, space: Space) -> Iterator[Problem]:
    confirm = _confirm(space)
    if paths := outermost(uncovered_paths(device.store, space.namespace, ())):
        names = ", ".join(map(path_text, paths[:_NAMES_SHOWN]))
        others = f" and {len(paths) - _NAMES_SHOWN:,} more" if len(paths) > _NAMES_SHOWN else ""
        yield Problem(
            f"no longer ignores {names}{others}, because a sync, merge or restore changed the rules; "
            f"agree to send that with {confirm}, or add --undo to keep it on this device for good",
            actions=[
                action("Keep it on this device", Confirm(space.name, undo=True, about="rules")),
                action("Send it", Confirm(space.name, undo=False, about="rules")),
            ],
        )
    elif is_full(device.store, space.namespace):
        yield Problem(
            "cannot remember any more of the ignore rules that other devices have replaced; "
            f"forget them, and accept the present ones, with {confirm}",
            actions=[action("Accept the present rules", Confirm(space.name, undo=False, about="rules"))],
        )


def answer_about_uncovered(device: LocalDevice, space: Space, below: Path, undo: bool) -> list[str]:
    store, earlier = device.store, device.store.spaces.earlier_rules
    paths = uncovered_paths(store, space.namespace, below)
    if paths and undo:
        earlier.answer(space.namespace, outermost(paths), send=False)
        return [
            f"{count_text(len(paths), 'path')} will stay on this device; "
            f"to send one after all, add its path to {_confirm(space)}"
        ]
    if paths:
        for folder in space.folders:
            with device.engine.opened(folder) as (_, tree):
                if tree is not None:
                    here = [path for path in paths if space.folder_for(path) == folder]
                    device.engine.scope(space, tree).agree_to_send(here, below)
        return [f"{count_text(len(paths), 'path')} will be sent"]
    if not undo and below in earlier.kept(space.namespace):
        earlier.answer(space.namespace, [below], send=True)
        store.entries.dirty_paths.add_below(space.namespace, below)
        return [f"{target_text(space.name, below)} is no longer kept back"]
    if not undo and not below and is_full(store, space.namespace):
        earlier.forget(space.namespace)
        return ["the earlier ignore rules are forgotten"]
    return []


def _confirm(space: Space) -> str:
    return shell.command("confirm", space.name, "--about", "rules")
