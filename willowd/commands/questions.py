"""The questions that wait for the user: `status` asks them, and `confirm` answers them."""

from collections.abc import Callable, Iterator

from msgspec import Struct

from capabilities.paths import Path, is_prefix
from store.state.spaces import Space
from willowd.commands import folder_questions, nested_questions, rule_questions, waiting
from willowd.commands.problems import Problem
from willowd.commands.targets import find_place, find_space, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.text import split_target
from willowd.platform import shell
from willowd.reports.done import Done


class Question(Struct, frozen=True):
    """One kind of question."""

    # This yields each open question, for `status`. It only reads the index.
    ask: Callable[[LocalDevice, Space], Iterator[Problem]]
    # This answers at and below a path: no if the flag is set, else yes. It returns no hints if none was open.
    answer: Callable[[LocalDevice, Space, Path, bool], list[str]]


def open_in(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields each open question of a space."""
    for question in _QUESTIONS.values():
        yield from question.ask(device, space)


def confirm(device: LocalDevice, target: str, undo: bool, path: str = "", about: str | None = None) -> Done:
    """Answers one kind of question: the one that `about` names, or else the first that is open."""
    with device.engine.lock():
        space, place = find_place(device, target)
        name, below = space.name, split_target(f"{space.name}/{path}")[1] or place
        if not is_prefix(place, below):
            raise UserError(f"{path} is not inside {target}; give one PLACE that names what you mean")
        refresh(device, space, ())
        for question in [_QUESTIONS[about]] if about else _QUESTIONS.values():
            if hints := question.answer(device, find_space(device, name), below, undo):
                refresh(device, find_space(device, name), ())
                return Done(hints=hints)
    if about:
        raise UserError(f"that question is not open in {space.name}; {shell.command('status')} shows what is")
    raise UserError(
        f"no deletion is held in {space.name}, and nothing else waits for an answer; "
        f"{shell.command('status')} shows when something does"
    )


_QUESTIONS = {
    "deletions": Question(folder_questions.ask_about_deletions, folder_questions.answer_about_deletions),
    "drive": Question(folder_questions.ask_about_drives, folder_questions.answer_about_drives),
    "rules": Question(rule_questions.ask_about_uncovered, rule_questions.answer_about_uncovered),
    "nested": Question(nested_questions.ask_about_nested, nested_questions.answer_about_nested),
    # Status asks this one itself, because it must know whether a peer is still sending. It comes last.
    "lost": Question(lambda device, space: iter(()), waiting.give_up),
}
